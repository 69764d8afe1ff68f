"""Processes with known answers. Each reference is a formula or a dense NumPy eigenvalue."""

from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import ldstop_tf as ld

tfd = tfp.distributions


class Case(NamedTuple):
    process: Any
    observable: Any
    scgf: Any

    def trainer(self, control=None, seed=0, **options):
        return ld.LDSTOPTrainer(self.process, self.observable, control, seed=seed, **options)

    def fit(self, k, control=None, seed=0, **options):
        return self.trainer(control, seed).fit(k, verbose=0, **options)

    def exact(self, k):
        return np.array([self.scgf(value) for value in np.atleast_1d(k)])

    def slope(self, k, step=1e-5):
        return (self.exact(np.add(k, step)) - self.exact(np.subtract(k, step))) / (2 * step)


def top_eigenvalue(matrix):
    return np.linalg.eigvals(matrix).real.max()


def exponential():
    return Case(ld.IID(tfd.Exponential(1.0)), None, lambda k: -np.log(1 - k))


def bernoulli():
    return Case(ld.IID(tfd.Bernoulli(probs=0.5)), None, lambda k: np.log((1 + np.exp(k)) / 2))


def walk_on(graph):
    adjacency = nx.to_numpy_array(graph, weight=None)
    degree = adjacency.sum(axis=1)
    return Case(
        ld.MarkovChain.random_walk(graph),
        ld.Observable(f=dict(graph.degree)),
        lambda k: np.log(top_eigenvalue(adjacency / degree[:, None] * np.exp(k * degree))),
    )


def graph_walk(seed=1):
    graph = nx.gnp_random_graph(100, 0.025, seed=seed)
    return walk_on(graph.subgraph(max(nx.connected_components(graph), key=len)))


def small_chain():
    matrix = np.array([[0.2, 0.8, 0.0], [0.3, 0.3, 0.4], [0.5, 0.1, 0.4]])
    f = np.array([0.0, 1.0, 2.5])
    return Case(
        ld.MarkovChain(matrix),
        ld.Observable(f=f),
        lambda k: np.log(top_eigenvalue(matrix * np.exp(k * f))),
    )


def three_states():
    generator = np.full((3, 3), 0.5) - 1.5 * np.eye(3)
    return Case(
        ld.JumpProcess(generator),
        ld.Observable(f=[0, 1, 2]),
        lambda k: top_eigenvalue(generator + k * np.diag([0, 1, 2])),
    )


def transverse():
    matrix = np.array([[1.0, 1.0], [-1.0, 1.0]])
    return Case(
        ld.Diffusion(lambda x: -x @ matrix.T, 1.0, [0.0, 0.0]),
        ld.Observable(g=lambda x: 2 * tf.stack([-x[:, 1], x[:, 0]], axis=1)),
        lambda k: 1 - np.sqrt(1 - 4 * k * (1 + k)),
    )


def ornstein_uhlenbeck(dt=0.01):
    return Case(
        ld.Diffusion(lambda x: -x, 1.0, 0.0, dt=dt),
        ld.Observable(f=lambda x: x[:, 0] ** 2),
        lambda k: (1 - np.sqrt(1 - 2 * k)) / 2,
    )


def ring():
    def scgf(k):
        """The tilted generator in the basis e^(inx)."""
        tilted = np.diag(1j * np.arange(-40, 41) + k)
        drift = 1.5 * np.eye(81) + (np.eye(81, k=-1) - np.eye(81, k=1)) / 2j
        return top_eigenvalue(drift @ tilted + tilted @ tilted / 2)

    process = ld.Diffusion(lambda x: 1.5 + tf.sin(x), 1.0, 0.0, period=2 * np.pi)
    return Case(process, ld.Observable(g=1.0), scgf)


def degenerate_noise():
    def drift(x):
        return tf.stack([x[:, 1], -x[:, 0] - x[:, 1]], axis=1)

    return Case(
        ld.Diffusion(drift, [[0.0], [1.0]], [0.0, 0.0]),
        ld.Observable(f=lambda x: x[:, 1] ** 2),
        lambda k: (1 - np.sqrt(1 - 2 * k)) / 2,
    )


def multiplicative_noise():
    return Case(
        ld.Diffusion(lambda x: 2 - x, lambda x: tf.sqrt(x)[:, :, None], 2.0),
        ld.Observable(f=lambda x: x[:, 0]),
        lambda k: 2 * (1 - np.sqrt(1 - 2 * k)),
    )


def double_well():
    def scgf(k):
        """The equivalent Schrödinger operator, in a basis of sine waves on a grid."""
        x, variance = np.linspace(-3, 3, 203)[1:-1], 0.49
        modes = np.arange(1, 202)
        sines = np.sqrt(2 / 202) * np.sin(np.outer(modes, modes) * np.pi / 202)
        kinetic = variance / 2 * sines @ np.diag((modes * np.pi / 6) ** 2) @ sines
        potential = (x - x**3) ** 2 / (2 * variance) + (1 - 3 * x**2) / 2
        return np.linalg.eigvalsh(np.diag(k * x - potential) - kinetic).max()

    process = ld.Diffusion(lambda x: x - x**3, 0.7, 1.0)
    return Case(process, ld.Observable(f=lambda x: x[:, 0]), scgf)


def ising(sites):
    def bonds(x):
        spins = 2 * x - 1
        return tf.reduce_sum(spins * tf.roll(spins, 1, axis=1), axis=1)

    angles = (2 * np.arange(sites) + 1) * np.pi / sites
    return Case(
        ld.SpinFlips(tf.ones_like, np.zeros(sites)),
        ld.Observable(f=bonds),
        lambda k: np.sqrt(1 + k**2 - 2 * k * np.cos(angles)).sum() - sites,
    )


def birth_and_death(birth=3.0):
    def moves(x):
        return tf.stack([x + 1, x - 1], axis=1), tf.concat([birth + 0 * x, x], axis=1)

    return Case(
        ld.LocalJumpProcess(moves, [0.0]),
        ld.Observable(f=lambda x: x[:, 0]),
        lambda k: birth * k / (1 - k),
    )

"""Small problems, by the library and by the few lines of SciPy that an expert would write."""

import time

import numpy as np
from scipy import integrate, linalg, sparse, stats
from scipy.sparse.linalg import eigs

import ldstop_tf as ld

_PULL, _CURL = np.array([[1.0, 1.0], [-1.0, 1.0]]), np.array([[0.0, -2.0], [2.0, 0.0]])


def _law():
    return ld.IID(stats.gamma(2.0)), ld.Observable(np.sin)


def _by_quadrature(k):
    return np.log(integrate.quad(lambda x: x * np.exp(k * np.sin(x) - x), 0, 60, limit=200)[0])


def _ring():
    """The README's."""
    return ld.Diffusion(lambda x: 1.5 + np.sin(x), 1.0, 0.0, period=2 * np.pi), ld.Observable(g=1.0)


def _by_fourier_modes(k):
    slope = np.diag(1j * np.arange(-24, 25) + k)
    drift = 1.5 * np.eye(49) + (np.eye(49, k=-1) - np.eye(49, k=1)) / 2j
    return linalg.eigvals((drift + slope / 2) @ slope).real.max()


def _linear():
    process = ld.Diffusion(lambda x: -x @ _PULL.T, 1.0, [0.0, 0.0])
    return process, ld.Observable(g=lambda x: x @ _CURL.T)


def _by_riccati(k):
    push, unit = k * _CURL, np.eye(2)
    cost = _PULL.T @ push + push.T @ _PULL - push.T @ push
    return -np.trace(linalg.solve_continuous_are(push - _PULL, unit, cost, unit)) / 2


def _genes():
    reactants, products = [[0, 0], [1, 0], [1, 0], [0, 1]], [[1, 0], [0, 0], [1, 1], [0, 0]]
    network = ld.models.ReactionNetwork(reactants, products, [4.0, 1.0, 3.0, 1.0], [4, 12])
    return network, network.count(1)


def _by_truncation(k, sizes=(48, 180)):
    """The expert knows how large a box is enough."""
    counts = [sparse.diags_array(np.arange(size, dtype=float)) for size in sizes]
    units = [sparse.eye_array(size) for size in sizes]
    up, down = (
        [sparse.eye_array(n, k=way) - sparse.eye_array(n) for n in sizes] for way in (1, -1)
    )
    tilted = sparse.kron(4 * up[0] + counts[0] @ down[0], units[1])
    tilted += sparse.kron(3 * counts[0], up[1])
    tilted += sparse.kron(units[0], counts[1] @ down[1] + k * counts[1])
    return eigs(sparse.csc_array(tilted), 1, sigma=3.0)[0][0].real


CASES = {
    "law": (_law, _by_quadrature, np.linspace(-2, 2, 21)),
    "ring": (_ring, _by_fourier_modes, [-0.5, 0.0, 0.5]),
    "linear": (_linear, _by_riccati, np.linspace(-1.15, 0.15, 27)),
    "reactions": (_genes, _by_truncation, np.linspace(-0.2, 0.1, 7)),
}


def both(name):
    (problem, peer, k), times = CASES[name], [time.perf_counter()]
    result = ld.LDSTOPTrainer(*problem(), seed=0).fit(k, verbose=0)
    str(result)
    times.append(time.perf_counter())
    apart = np.abs(result.scgf - [peer(each) for each in k]).max()
    ours, theirs = np.diff([*times, time.perf_counter()])
    return {"count": len(k), "ours": ours, "theirs": theirs, "apart": apart}

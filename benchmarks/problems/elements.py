"""Spectral elements for the tilted generator of a diffusion with isotropic noise.

With w = k g + ∇φ and F̃ = F − ½∇D, the generator acts on r = e^φ ψ in the weak form

    ⟨χ, Lψ⟩ = ∫ −½ D (∇χ − wχ)·(∇ψ + wψ) + χ F̃·(∇ψ + wψ) + k f χψ.

Any φ gives the same eigenvalue. Half the potential over the temperature makes L nearly symmetric,
which keeps the eigenvalue well conditioned at low noise. The ends of a box absorb.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse


class Mesh(NamedTuple):
    """Quadrature points, and the maps to them from the unknowns."""

    points: list[np.ndarray]  # one array a coordinate
    weights: np.ndarray
    value: sparse.sparray
    gradient: list[sparse.sparray]


def interval(breaks: Sequence[float], width: float, order: int, periodic: bool) -> Mesh:
    """Gauss–Lobatto elements no wider than `width`, none of which straddles a break."""
    counts = np.ceil(np.diff(breaks) / width).astype(int)
    edges = np.interp(np.arange(counts.sum() + 1), np.r_[0, counts.cumsum()], breaks)
    polynomial = legendre.Legendre.basis(order)
    nodes = np.r_[-1, polynomial.deriv().roots(), 1]
    heights = polynomial(nodes)
    derivative = heights[:, None] / heights / (nodes[:, None] - nodes + np.eye(order + 1))
    derivative -= np.diag(derivative.sum(axis=1))

    half = np.diff(edges)[:, None] / 2
    size = len(half) * order + (not periodic)
    unknowns = (order * np.arange(len(half))[:, None] + np.arange(order + 1)) % size
    value = sparse.eye_array(size, format="csr")[unknowns.ravel()]
    value = value if periodic else value[:, 1:-1]
    # End points lie just inside their element, so that each sees its own side of a step.
    points = edges[:-1, None] + half * (1 + nodes * (1 - 1e-12))
    weights = half * 2 / (order * (order + 1) * heights**2)
    gradient = sparse.kron(sparse.diags_array(1 / half[:, 0]), derivative, "csr") @ value
    return Mesh([points.ravel()], weights.ravel(), value, [gradient])


def product(one: Mesh, other: Mesh) -> Mesh:
    kron = functools.partial(sparse.kron, format="csr")
    return Mesh(
        [np.repeat(x, len(other.weights)) for x in one.points]
        + [np.tile(x, len(one.weights)) for x in other.points],
        np.kron(one.weights, other.weights),
        kron(one.value, other.value),
        [kron(part, other.value) for part in one.gradient]
        + [kron(one.value, part) for part in other.gradient],
    )


def gradient(function: Callable, x: Sequence[np.ndarray]) -> np.ndarray:
    """`[coordinates, points]`, exact to rounding by a complex step, for an analytic function."""
    steps = 1e-30j * np.eye(len(x))[:, :, None]
    return np.array([np.imag(function(*(x + step))) * 1e30 for step in steps])


def generators(
    mesh: Mesh,
    drift: np.ndarray,
    variance: np.ndarray,
    gauge: np.ndarray,
    f: np.ndarray,
    g: np.ndarray,
    k: float,
) -> tuple[sparse.sparray, sparse.sparray, float]:
    """L, dL/dk and an upper bound on λ, from F̃, D, ∇φ, f and g at the mesh's points."""
    value, weights = mesh.value, mesh.weights
    mass = value.T @ weights
    root_mass = sparse.diags_array(mass**-0.5)

    def form(test: sparse.sparray, factor: np.ndarray, trial: sparse.sparray) -> sparse.sparray:
        return test.T @ (sparse.diags_array(weights * factor) @ trial)

    def first_order(on_trial: np.ndarray, on_test: np.ndarray, plain: np.ndarray) -> sparse.sparray:
        return form(value, plain, value) + sum(
            form(value, trial, slope) + form(slope, test, value)
            for slope, trial, test in zip(mesh.gradient, on_trial, on_test, strict=True)
        )

    w = k * g + gauge
    push = variance * w / 2
    plain = k * f + ((push + drift) * w).sum(axis=0)
    tilted = first_order(push + drift, -push, plain)
    tilted -= sum(form(slope, variance / 2, slope) for slope in mesh.gradient)
    change = first_order(
        variance * g / 2, -variance * g / 2, f + ((2 * push + drift) * g).sum(axis=0)
    )
    # λ is at most the largest local SCGF of V = φ, which is Lψ for ψ = 1.
    local = value.T @ (weights * plain) - sum(
        slope.T @ (weights * part) for slope, part in zip(mesh.gradient, push, strict=True)
    )
    return root_mass @ tilted @ root_mass, root_mass @ change @ root_mass, (local / mass).max()

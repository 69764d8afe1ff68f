"""Choosing the box and the spacing for one k, by solving on small pilot grids."""

from typing import NamedTuple

import numpy as np

from ldstop_tf.core.solving import Allowance
from ldstop_tf.sampling.grid import perron
from ldstop_tf.sampling.grid.chain import build_chain
from ldstop_tf.sampling.grid.landmarks import Terrain
from ldstop_tf.sampling.grid.mesh import Axis, Mesh
from ldstop_tf.sampling.grid.perron import CURVATURE, SCGF, A, Driven
from ldstop_tf.sampling.grid.policy import Policy, UnresolvedError
from ldstop_tf.sampling.grid.walls import widths


class Frame(NamedTuple):
    """A pilot whose box holds all that matters."""

    pilot: Driven
    importance: np.ndarray  # the driven law, plus that about each landmark
    counts: np.ndarray  # nodes along each axis, at the coarseness of the first grid
    pace: float  # a typical rate of relaxation within a well


def aims(driven: Driven, k: float, pace: float, allowance: Allowance, least: float) -> np.ndarray:
    """The errors wanted in λ, a, I and λ'', relatively no smaller than `least`."""
    scgf, a, _, curvature = np.abs(driven.values)
    size = scgf if k and scgf else pace
    share = max(allowance(float(driven.values[SCGF] if k and scgf else pace)) / size, least)
    if k:
        return share * np.array([scgf, 10 * (a + driven.a_spread), np.inf, np.inf])
    return share * np.array([np.inf, a + driven.a_spread, np.inf, 10 * curvature])


def crossings(driven: Driven, law: np.ndarray, axis: int, side: int) -> np.ndarray:
    """For each layer of nodes, a bound on what λ loses if the box ends there.

    The flux through the rim is what one more layer would gain, and the tail is taken to be no
    longer than the box.
    """
    chain, move = driven.chain, 2 * axis + side
    flux = (law * (driven.rates[move] + chain.exits[move])).reshape(chain.mesh.shape)
    return np.moveaxis(flux, axis, 0).reshape(flux.shape[axis], -1).sum(axis=1) * flux.shape[axis]


def leak(driven: Driven) -> float:
    """That bound for the whole rim."""
    return float(driven.law @ driven.chain.exits.sum(axis=0)) * max(driven.chain.mesh.shape)


def coarseness(driven: Driven, law: np.ndarray) -> np.ndarray:
    """Along each axis, the typical change over a cell in the logarithms that the grid follows."""
    chain, found = driven.chain, []
    for axis in range(len(chain.mesh.shape)):
        down, up = 2 * axis, 2 * axis + 1
        own, tilted = (np.log(rates[up] / rates[down]) / 2 for rates in (chain.rates, driven.rates))
        steepness = np.nan_to_num(own**2 + tilted**2, posinf=0.0).clip(0, 100)
        shape = 4 * np.sum((np.sqrt(law[chain.targets[up]]) - np.sqrt(law)) ** 2)
        found.append(np.sqrt((law @ steepness + shape) / law.sum()))
    return np.array(found)


def frame(
    terrain: Terrain, landmarks: np.ndarray, k: float, allowance: Allowance, policy: Policy
) -> Frame:
    """Widen each side that leaks, and refine what is coarse; then trim the box once."""
    model, width = terrain.model, widths(terrain.model, landmarks, k)
    pace = float(np.median(np.min(model.variances(landmarks) / width**2, axis=1)))
    box = np.array([(landmarks - 5 * width).min(axis=0), (landmarks + 5 * width).max(axis=0)])
    core = np.array([(landmarks - 2 * width).min(axis=0), (landmarks + 2 * width).max(axis=0)])
    axes = _axes(terrain, box, core)
    counts = np.array([axis.high - axis.low for axis in axes]) / width.min(axis=0).clip(
        0.1 * np.median(width, axis=0)
    )
    if not (pace > 0 and counts.prod() < 4 * policy.most_nodes):
        raise UnresolvedError("the process is not confined, or its wells are too far apart")
    pilot, trimmed = None, False
    for _ in range(policy.most_framings):
        mesh = Mesh(axes, tuple(_affordable(counts, policy).tolist()))
        chain = build_chain(model, mesh, np.ones(mesh.size), [], policy.most_splits // 8)
        if pilot is None:
            pilot = perron.solve(chain, k, np.zeros(mesh.size), np.inf, pace)
        else:
            start = pilot.chain.mesh.resample(pilot.potential, mesh.lines(), 1).ravel()
            pilot = perron.solve(chain, k, start, pilot.values[SCGF], 0.05 * pace)
        nodes = np.unique(mesh.nearest(landmarks))
        importance = pilot.law + pilot.visits(nodes, 0.02 * pace) / len(nodes)
        coarse = np.maximum(coarseness(pilot, pilot.law), coarseness(pilot, importance))
        counts = mesh.shape * coarse / policy.coarseness
        if np.any(_affordable(counts, policy) > 1.5 * np.array(mesh.shape)):
            continue  # so coarse that a leak may be false
        wanted = aims(pilot, k, pace, allowance, policy.best_accuracy) + pilot.noise
        bearable = min(
            wanted[SCGF], wanted[A] / pilot.response, wanted[CURVATURE] / pilot.response**2
        )
        bearable = policy.box_share * np.fmax(np.fmin(bearable, 1e-3 * pace), 1e-140 * pace)
        box, leaking = _next_box(pilot, importance, bearable, policy)
        if trimmed and not leaking:
            return Frame(pilot, importance, _matched(terrain, pilot, counts), pace)
        if not leaking:
            trimmed = True
        elif trimmed:
            box = np.array(
                [
                    np.minimum(box[0], [a.low for a in axes]),
                    np.maximum(box[1], [a.high for a in axes]),
                ]
            )
        new = _axes(terrain, box, _core(mesh, importance))
        counts *= [_cells(one, old) for one, old in zip(new, axes, strict=True)]
        axes = new
    raise UnresolvedError("the driven process does not stay in any box")


def _affordable(counts: np.ndarray, policy: Policy) -> np.ndarray:
    counts = np.maximum(counts, policy.fewest_nodes)
    for _ in counts:
        excess = max(counts.prod() / policy.most_pilot_nodes, 1.0)
        counts = np.maximum(counts / excess ** (1 / len(counts)), policy.fewest_nodes)
    return np.ceil(counts).astype(int)


def _axes(terrain: Terrain, box: np.ndarray, core: np.ndarray) -> tuple[Axis, ...]:
    axes = []
    for period, (low, high), walls, (start, end) in zip(
        terrain.model.periods, box.T, terrain.walls.T, core.T, strict=True
    ):
        walled = (bool(low <= walls[0]), bool(high >= walls[1]))
        line = Axis(max(low, walls[0]), min(high, walls[1]), (start + end) / 2, end - start)
        axes.append(Axis(0.0, period, periodic=True) if period else line._replace(walled=walled))
    return tuple(axes)


def _core(mesh: Mesh, importance: np.ndarray) -> np.ndarray:
    """The ends of the bulk on each axis, `[2, d]`. Outside it the spacing grows."""
    ends, index = [], mesh.indices()
    for i, axis in enumerate(mesh.axes):
        below = np.append(0.0, np.cumsum(np.bincount(index[:, i], importance))) / importance.sum()
        ends.append(axis.at(np.interp([0.005, 0.995], below, np.linspace(0, 1, len(below)))))
    return np.transpose(ends)


def _cells(new: Axis, old: Axis) -> float:
    """The factor on the number of nodes that keeps the spacing at the new centre."""
    spans = [
        (axis.stretch(axis.high) - axis.stretch(axis.low))
        * np.hypot(axis.core, new.centre - axis.centre)
        for axis in (new, old)
    ]
    return float(spans[0] / spans[1])


def _next_box(
    pilot: Driven, importance: np.ndarray, bearable: float, policy: Policy
) -> tuple[np.ndarray, bool]:
    """Each side moves out if it leaks, and else in as far as it safely can."""
    mesh, leaking = pilot.chain.mesh, False
    box = np.array([[axis.low, axis.high] for axis in mesh.axes]).T
    for i, axis in enumerate(mesh.axes):
        ends = axis.stretch(box[:, i])
        for side, way in enumerate((1, -1)):
            losses = crossings(pilot, importance, i, side)[::way]
            if axis.leaks(side) and losses[0] > bearable:
                leaking = True
                box[side, i] = axis.unstretch(ends[side] - way * policy.growth * np.ptp(ends))
            elif not axis.periodic:
                spare = int(np.argmax(losses > bearable / 3)) - 1
                if spare > 0 and (axis.leaks(side) or spare > len(losses) / 8):
                    box[side, i] = axis.at(np.array(side + way * spare / len(losses)))
    return box, leaking


def _matched(terrain: Terrain, pilot: Driven, counts: np.ndarray) -> np.ndarray:
    """Correlated noise needs cells whose sides are in proportion to it."""
    mesh = pilot.chain.mesh
    if len(pilot.rates) == 2 * len(counts):
        return counts
    index = mesh.indices()[pilot.law.argmax()]
    sides = mesh.at(index + 0.5) - mesh.at(index - 0.5)
    spans = mesh.shape * sides / np.sqrt(terrain.model.variances(mesh.at(index)))
    return spans * np.max(counts / spans)

"""Choosing the box and the spacing for one k, by solving on small pilot grids."""

from typing import NamedTuple

import numpy as np

from ldstop_tf.core.solving import Allowance
from ldstop_tf.sampling.grid import perron
from ldstop_tf.sampling.grid.chain import build_chain
from ldstop_tf.sampling.grid.landmarks import Terrain
from ldstop_tf.sampling.grid.mesh import Axis, Mesh
from ldstop_tf.sampling.grid.model import Model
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
    is_tilted = not driven.chain.is_plain(k)
    size = scgf if is_tilted and scgf else pace
    share = max(allowance(float(driven.values[SCGF] if is_tilted and scgf else pace)) / size, least)
    if is_tilted:
        return share * np.array([scgf, 10 * (a + driven.a_spread), np.inf, np.inf])
    return share * np.array([np.inf, a + driven.a_spread, np.inf, 10 * curvature])


def crossings(driven: Driven, law: np.ndarray, axis: int, side: int) -> np.ndarray:
    """For each layer of nodes, a bound on what λ loses if the box ends there.

    The flux through the rim is what one more layer would gain, and the tail is taken to be no
    longer than the box.
    """
    chain, move = driven.chain, 2 * axis + side
    flux = (law * (driven.rates[move] + chain.exits[move] + chain.killing * chain.alive)).reshape(
        chain.mesh.shape
    )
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
    axes = axes_for(model, terrain.walls, box, core)
    counts = np.array([axis.high - axis.low for axis in axes]) / width.min(axis=0).clip(
        0.1 * np.median(width, axis=0)
    )
    if not (pace > 0 and counts.prod() < policy.most_nodes):
        raise UnresolvedError("the process is not confined, or its wells are too far apart")
    sound: Frame | None = None  # the last pilot that was fine enough to say where it leaks
    growth, trimmed = policy.growth, False
    for _ in range(policy.most_framings):
        mesh = Mesh(axes, tuple(_affordable(counts, policy).tolist()))
        found = _pilot(terrain, mesh, landmarks, k, pace, sound, policy)
        counts = np.maximum(found.counts, mesh.shape)
        if _affordable(counts, policy).prod() > 1.5 * mesh.size:
            continue
        if sound is None or trimmed or np.all(found.counts < 3 * np.array(mesh.shape)):
            sound = found
        elif (growth := growth / 2) < policy.growth / 4:  # steep tails have made a false phase
            break
        box, leaking = _next_box(sound, _bearable(sound, k, allowance, policy), growth, trimmed)
        if trimmed and not leaking:
            return sound
        trimmed |= not leaking
        mesh = sound.pilot.chain.mesh
        axes = axes_for(model, terrain.walls, box, _core(mesh, sound.importance))
        counts = sound.counts * [_cells(*pair) for pair in zip(axes, mesh.axes, strict=True)]
    raise UnresolvedError("the driven process does not stay in any box")


def _pilot(
    terrain: Terrain,
    mesh: Mesh,
    landmarks: np.ndarray,
    k: float,
    pace: float,
    before: Frame | None,
    policy: Policy,
) -> Frame:
    chain = build_chain(terrain.model, mesh, np.ones(mesh.size), [], policy.most_splits // 8)
    if before is None:
        pilot = perron.solve(chain, k, np.zeros(mesh.size), np.inf, pace)
    else:
        start = before.pilot.chain.mesh.resample(before.pilot.potential, mesh.lines(), 1).ravel()
        pilot = perron.solve(chain, k, start, before.pilot.values[SCGF], 0.05 * pace)
    nodes = np.unique(mesh.nearest(landmarks))
    importance = pilot.law + pilot.visits(nodes, 0.02 * pace) / len(nodes)
    coarse = np.maximum(coarseness(pilot, pilot.law), coarseness(pilot, importance))
    counts = _matched(terrain, pilot, mesh.shape * coarse / policy.coarseness)
    return Frame(pilot, importance, counts, pace)


def _bearable(frame: Frame, k: float, allowance: Allowance, policy: Policy) -> float:
    """The leak that λ, a and λ'' can all bear."""
    pilot, pace = frame.pilot, frame.pace
    wanted = aims(pilot, k, pace, allowance, policy.best_accuracy)
    rounding = min(pilot.noise[SCGF], 1e-13 * pace)
    leaks = (
        wanted[SCGF] + rounding,
        wanted[A] / pilot.response,
        wanted[CURVATURE] / pilot.response**2,
    )
    # An observable that is the same all over the box may yet differ far outside it.
    least = np.min([*leaks, 1e-3 * pace]) if pilot.response else 0.0
    if pilot.chain.is_killed and not (k or pilot.response):
        least = leaks[0]
    return policy.box_share * max(float(least), 1e-100 * pace)


def _affordable(counts: np.ndarray, policy: Policy) -> np.ndarray:
    counts = np.maximum(counts, policy.fewest_nodes)
    for _ in counts:
        excess = max(counts.prod() / policy.most_pilot_nodes, 1.0)
        counts = np.maximum(counts / excess ** (1 / len(counts)), policy.fewest_nodes)
    return np.ceil(counts).astype(int)


def axes_for(
    model: Model, walls: np.ndarray, box: np.ndarray, core: np.ndarray
) -> tuple[Axis, ...]:
    """For the part of `box` between the `walls`, with nodes that are densest over `core`."""
    axes, reached = [], np.array([box[0] <= walls[0], box[1] >= walls[1]])
    faced = reached & (walls == model.faces)
    for i, (period, (start, end)) in enumerate(zip(model.periods, core.T, strict=True)):
        low, high = np.clip(box[:, i], *walls[:, i]).tolist()
        line = Axis(low, high, (start + end) / 2, end - start)
        walled, is_faced = (tuple(part[:, i].tolist()) for part in (reached & ~faced, faced))
        line = line._replace(walled=walled, faced=is_faced)
        axes.append(Axis(0.0, period, periodic=True) if period else line)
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
    frame: Frame, bearable: float, growth: float, trimmed: bool
) -> tuple[np.ndarray, bool]:
    """Each side moves out if it leaks, and else in as far as it safely can."""
    mesh, leaking = frame.pilot.chain.mesh, False
    box = np.array([[axis.low, axis.high] for axis in mesh.axes]).T
    for i, axis in enumerate(mesh.axes):
        ends = axis.stretch(box[:, i])
        for side, way in enumerate((1, -1)):
            losses = crossings(frame.pilot, frame.importance, i, side)[::way]
            if axis.leaks(side) and losses[0] > bearable:
                leaking = True
                box[side, i] = axis.unstretch(ends[side] - way * growth * np.ptp(ends))
            elif not (axis.periodic or trimmed or axis.faced[side]):
                spare = int(np.argmax(losses > bearable / 3)) - 1
                if spare > 0 and (axis.leaks(side) or spare > len(losses) / 8):
                    box[side, i] = axis.at(np.array(side + way * spare / len(losses)))
    return box, leaking


def _matched(terrain: Terrain, pilot: Driven, counts: np.ndarray) -> np.ndarray:
    """Correlated noise needs cells whose sides are in proportion to it."""
    mesh = pilot.chain.mesh
    if not pilot.chain.is_correlated:
        return counts
    index = mesh.indices()[pilot.law.argmax()]
    sides = mesh.at(index + 0.5) - mesh.at(index - 0.5)
    spans = mesh.shape * sides / np.sqrt(terrain.model.variances(mesh.at(index)))
    return spans * np.max(counts / spans)

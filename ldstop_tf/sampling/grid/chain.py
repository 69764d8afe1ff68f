"""The jump process on a mesh that tends to the diffusion, with errors in powers of h²."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from ldstop_tf._numerics.ledger import Ledger
from ldstop_tf.sampling.grid import quadrature
from ldstop_tf.sampling.grid.mesh import Mesh
from ldstop_tf.sampling.grid.model import Model
from ldstop_tf.sampling.grid.policy import UnresolvedError
from ldstop_tf.sampling.grid.walls import crossing

_STEEPEST = 60.0  # Péclet number; uphill rates must not underflow
_LEAST_SHARE = 1e-4  # of a cell, between a node and where paths end


class Chain(NamedTuple):
    """Arrays over moves are `[moves, nodes]`. Moves 2i and 2i + 1 go down and up axis i."""

    mesh: Mesh
    targets: np.ndarray
    rates: np.ndarray  # zero for a move out of the box
    exits: np.ndarray  # the rates of those moves, unless a wall stops them
    gains: np.ndarray  # ∫ g·dx
    f: np.ndarray
    f_variance: np.ndarray  # of its quadrature
    f_roughness: np.ndarray
    drift_roughness: np.ndarray  # over the spacing
    misfit: np.ndarray  # the share of the noise's correlation that the moves cannot give
    reflecting: np.ndarray  # the nodes beside a wall, where the rates are only roughly right
    is_killed: bool  # whether paths end anywhere, in the box or not
    killing: np.ndarray  # the rate at which paths end, at each node
    alive: np.ndarray  # no move leads to another node, and such a one ends its paths at once

    def is_plain(self, k: float) -> bool:
        """Whether λ is 0, and the driven process is the process itself."""
        return k == 0 and not self.is_killed

    def ledger(self, exits: np.ndarray | float) -> Ledger:
        """With paths that also end at the rate `exits`."""
        moves = self.targets.T, self.rates.T, self.gains.T
        return Ledger.of_rows(*moves, self.f, self.killing + exits, True)

    @property
    def is_correlated(self) -> bool:
        return len(self.rates) > 2 * len(self.mesh.shape)


def rough_drifts(model: Model, mesh: Mesh, importance: np.ndarray, splits: int) -> list[int]:
    """The components of the drift that have steps or kinks, in themselves or in a derivative."""

    def averaged(name: str, axis: int) -> quadrature.Integrals:
        return quadrature.average(model, name, axis, mesh, importance, splits)

    axes = range(model.size)
    if model.fields.noise_varies and any(averaged("variances", axis).is_rough for axis in axes):
        raise UnresolvedError("the noise has a step or a kink")
    drifts = [averaged("drift", axis) for axis in axes]
    return [axis for axis in axes if drifts[axis].is_rough or drifts[axis].has_feature.any()]


def build_chain(
    model: Model, mesh: Mesh, importance: np.ndarray, rough: list[int], splits: int
) -> Chain:
    """`importance` says at which nodes the quadrature should spend its `splits`."""
    index, unit = mesh.indices(), np.eye(model.size, dtype=int)
    z = mesh.at(index)
    down, up = np.empty_like(z), np.empty_like(z)
    for i, axis in enumerate(mesh.axes):
        gaps = np.diff(mesh.line(i, ghosts=1))
        gaps[[0, -1]] = np.where(axis.walled, gaps[[1, -2]], gaps[[0, -1]])
        down[:, i], up[:, i] = gaps[index[:, i]], gaps[index[:, i] + 1]
    drift, covariance = model.drift(z).copy(), model.covariance(z).copy()
    freedom, reflecting = _meet_walls(model, mesh, drift, covariance)
    roughness = np.zeros(mesh.size)
    for i in rough:
        smoothed = quadrature.average(model, "drift", i, mesh, importance, splits)
        drift[:, i], roughness = smoothed.values, roughness + smoothed.roughness / up[:, i]
    variances = np.einsum("nii->ni", covariance).copy()
    slanted, misfit = _slanted_moves(covariance, down, up)
    for step, rate in slanted:
        drift -= np.abs(step) * rate[:, None] * (up - down)
        variances -= np.abs(step) * rate[:, None] * (up**2 + down**2)
    falls, rises = _fitted_rates(drift, variances, down, up, freedom)
    pairs = [(unit[i], falls[:, i], rises[:, i]) for i in range(model.size)]
    pairs += [(step, rate, rate) for step, rate in slanted]
    moves, alive, killing = [], ~model.is_killed(z), np.zeros(mesh.size)
    for step, backward, forward in pairs:
        if model.fields.killing:
            backward, behind_lost = _cut(
                model, z, np.where(step > 0, down, up) * -step, backward, alive
            )
            forward, ahead_lost = _cut(
                model, z, np.where(step > 0, up, down) * step, forward, alive
            )
            killing += behind_lost + ahead_lost
        gain = _line_integrals(model, z, np.where(step > 0, up, down) * step, splits)
        behind, ahead = _move(mesh, index - step, backward), _move(mesh, index + step, forward)
        moves += [(*behind, -gain[behind[0]]), (*ahead, gain)]
    targets, rates, exits, gains = map(np.array, zip(*moves, strict=True))
    if not alive.all():
        if not alive.any():
            raise UnresolvedError("no node is alive")
        pace = rates.sum(axis=0).max()
        targets[0, ~alive], rates[0, ~alive], killing[~alive] = alive.argmax(), pace, 10 * pace
    if not np.isfinite(rates).all():
        raise UnresolvedError("a field is not finite where the process may go")
    f = quadrature.average(model, "f", None, mesh, importance, splits)
    gains *= (rates > 0) & alive
    return Chain(
        mesh,
        targets,
        rates,
        exits,
        gains,
        f.values,
        f.variance,
        f.roughness,
        roughness,
        misfit,
        reflecting,
        model.fields.killing is not None,
        killing,
        alive,
    )


def _cut(
    model: Model, z: np.ndarray, steps: np.ndarray, rate: np.ndarray, alive: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rate of a move that arrives, and of one that ends the path on the way.

    The second is as if the eigenvector went on in a straight line through its zero there.
    """
    ends, lost = alive & model.is_killed(z + steps), np.zeros(len(z))
    for side, axis in np.argwhere(np.isfinite(model.faces)):  # what lies beyond one does not count
        is_past = (z + steps - model.faces[side])[:, axis] * (2 * side - 1) > 0
        ends[is_past] = alive[is_past] & (model.faces[side, axis] != model.walls[side, axis])
    if ends.any():
        inside = np.clip(z + steps, *model.faces)[ends] - z[ends]
        whole = np.abs(inside).max(axis=1) / np.abs(steps[ends]).max(axis=1)
        lost[ends] = rate[ends] / np.maximum(whole * crossing(model, z[ends], inside), _LEAST_SHARE)
    return np.where(alive & ~ends, rate, 0.0), lost


def _meet_walls(
    model: Model, mesh: Mesh, drift: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where the noise dies at a wall and the drift does not, the drift alone leads away from it.

    Takes the noise out of `covariance` there. Returns the `freedom` of `_fitted_rates`, and the
    nodes beside the other walls.
    """
    index, freedom, reflecting = mesh.indices(), np.ones_like(drift), np.zeros(mesh.size, bool)
    for (i, axis), side in itertools.product(enumerate(mesh.axes), (0, 1)):
        if axis.walled[side]:
            beside = np.flatnonzero(index[:, i] == side * (mesh.shape[i] - 1))
            wall = mesh.at(index[beside])
            wall[:, i] = axis[side]
            quiet = model.variances(wall)[:, i] < covariance[beside, i, i] / 2
            if np.all(quiet & (model.drift(wall)[:, i] / drift[beside, i] > 0.5)):
                freedom[:, i] = np.sin(axis.angle((index[:, i] + 0.5) / mesh.shape[i]))
                covariance[beside, i] = covariance[beside, :, i] = 0.0
            else:
                reflecting[beside] = True
    return freedom * (np.einsum("nii->ni", covariance) > 0), reflecting


def _fitted_rates(
    drift: np.ndarray, variances: np.ndarray, down: np.ndarray, up: np.ndarray, freedom: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Scharfetter and Gummel's rates, sped up so that standing still costs F²/2D on any grid.

    Without that, a coarse grid makes the tails cheap, and false phases appear there. The speeding
    up fades with `freedom` towards a wall where the noise may vanish, and D/F with it.
    """
    peclet = np.nan_to_num(drift * (up + down) / 2 / variances).clip(-1e9, 1e9)
    peclet *= 1 + np.tanh(peclet) * (up - down) / (up + down)  # a strong drift sees one side only
    half = np.maximum(np.abs(peclet) * freedom / 2, 1e-100)
    variances = np.maximum(variances, np.abs(drift) * np.maximum(up, down) / _STEEPEST)
    slope = np.nan_to_num(2 * drift / variances)
    below, above = slope * down, -slope * up
    common = half / np.tanh(half) * variances / 2 / (down * _exprel2(below) + up * _exprel2(above))
    return common * special.exprel(above) / down, common * special.exprel(below) / up


def _exprel2(x: np.ndarray) -> np.ndarray:
    """(eˣ − 1 − x) / x²."""
    series = np.polyval(1 / special.factorial(np.arange(10, 1, -1)), x)
    return np.where(np.abs(x) < 0.1, series, (np.expm1(x) - x) / x**2)


def _slanted_moves(
    covariance: np.ndarray, down: np.ndarray, up: np.ndarray
) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """Diagonal steps, taken both ways at one rate, give correlated noise."""
    moves, used, unit = [], np.zeros_like(up), np.eye(up.shape[1], dtype=int)
    for (i, j), sign in itertools.product(itertools.combinations(range(len(unit)), 2), (1, -1)):
        ahead, behind = (up, down)[::sign]
        rate = np.maximum(sign * covariance[:, i, j], 0.0)
        if rate.any():
            rate /= up[:, i] * ahead[:, j] + down[:, i] * behind[:, j]
            moves.append((unit[i] + sign * unit[j], rate))
            used += (unit[i] + unit[j]) * rate[:, None] * (up**2 + down**2)
    excess = np.nan_to_num(used / np.einsum("nii->ni", covariance)).max(axis=1)
    share = 1 / np.maximum(excess / 0.99, 1.0)  # some noise must be left for the axes
    return [(step, share * rate) for step, rate in moves], 1 - share


def _move(mesh: Mesh, index: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, ...]:
    """The targets, the rates within the box, and the rates out of it."""
    index, inside, lost = index.copy(), np.ones(len(index), bool), np.zeros(len(index), bool)
    for i, (axis, count) in enumerate(zip(mesh.axes, mesh.shape, strict=True)):
        if not axis.periodic:
            below, above = index[:, i] < 0, index[:, i] >= count
            inside &= ~(below | above)
            lost |= below & axis.leaks(0) | above & axis.leaks(1)
    targets = np.ravel_multi_index(tuple(index.T), mesh.shape, "wrap")
    return np.where(inside, targets, np.arange(len(index))), rate * inside, rate * lost


def _line_integrals(model: Model, z: np.ndarray, steps: np.ndarray, splits: int) -> np.ndarray:
    if not model.fields.g_varies:
        return steps @ model.g(z[0])

    def integrand(edges: np.ndarray, places: np.ndarray) -> np.ndarray:
        step = steps[edges]
        return np.einsum("npi,ni->np", model.g(z[edges, None] + places * step[:, None]), step)

    def detail(edges: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray | None:
        ends = z[edges] + first * steps[edges], z[edges] + last * steps[edges]
        heights = model.detail("g", np.minimum(*ends), np.maximum(*ends))
        return None if heights is None else np.sum(heights * np.abs(steps[edges]), axis=1)

    found = quadrature.integrate(integrand, detail, np.ones(len(z)), 1, 4 * splits)
    return found.values.sum(axis=1)

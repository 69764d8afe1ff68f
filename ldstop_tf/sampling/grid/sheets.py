"""A diffusion with jumps or a cycle on a mesh: one sheet of nodes for each of its modes."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy.interpolate import BSpline

from ldstop_tf.processes.fields import Fields
from ldstop_tf.sampling.grid.chain import Chain, build_chain, rough_drifts
from ldstop_tf.sampling.grid.mesh import Mesh
from ldstop_tf.sampling.grid.model import Model
from ldstop_tf.sampling.grid.policy import UnresolvedError

_MOST_MODES, _MOST_AXES = 8, 2
_LANDING_NODES = {1: 6, 2: 4}  # along each axis, by the number of axes


class Sheet(Model):
    """The coordinates that move continuously, with the others fixed at those of `mode`."""

    def __init__(self, fields: Fields, axes: np.ndarray, mode: np.ndarray) -> None:
        self.axes, self.mode = axes, mode
        super().__init__(fields, np.eye(len(axes)), axes)

    def states(self, z: np.ndarray) -> np.ndarray:
        x = np.broadcast_to(self.mode, (*z.shape[:-1], len(self.mode))).copy()
        x[..., self.axes] = super().states(z)
        return x


class Layout(NamedTuple):
    """Which coordinates move continuously, and a state for each value that the others take."""

    axes: np.ndarray
    modes: np.ndarray

    @classmethod
    def of(cls, fields: Fields) -> "Layout | None":
        """None if there are too many of either."""
        x = fields.probes()
        moving = np.any(fields.drift(x), axis=0) | np.any(fields.spread(x)[0], axis=(0, 2))
        if not 0 < moving.sum() <= _MOST_AXES:
            return None
        modes, done = [fields.x0], 0
        while fields.jumps and done < len(modes) <= _MOST_MODES:
            terms = fields.jumps.terms(tf.where(moving, x, modes[done]))
            for state in np.unique(
                np.where(moving, fields.x0, terms.following)[terms.rates > 0], axis=0
            ):
                if not any(np.allclose(state, known, rtol=1e-9, atol=0) for known in modes):
                    modes.append(state)
            done += 1
        return cls(np.flatnonzero(moving), np.array(modes)) if len(modes) <= _MOST_MODES else None

    def sheet_of(self, states: np.ndarray) -> np.ndarray:
        apart = np.delete(np.abs(states[..., None, :] - self.modes), self.axes, axis=-1).sum(
            axis=-1
        )
        if np.any(apart.min(axis=-1) > 1e-8 * np.abs(self.modes).max()):
            raise UnresolvedError("a jump leads to a mode that was not listed")
        return apart.argmin(axis=-1)


def stacked_chain(layout: Layout, sheets: list[Sheet], mesh: Mesh, splits: int) -> Chain:
    """The nodes of each sheet in turn. Moves after those along the axes are the jumps."""
    alike = np.ones(mesh.size)
    chains = [
        build_chain(each, mesh, alike, rough_drifts(each, mesh, alike, splits // 2), splits)
        for each in sheets
    ]
    if (
        any(chain.misfit.any() for chain in chains)
        or len({len(chain.rates) for chain in chains}) > 1
    ):
        raise UnresolvedError("the noise is too strongly correlated")
    chains = [
        chain._replace(targets=chain.targets + place * mesh.size)
        for place, chain in enumerate(chains)
    ]
    arrays = [name for name, value in chains[0]._asdict().items() if isinstance(value, np.ndarray)]
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(each, name) for each in chains], axis=-1) for name in arrays
    }
    chain = chains[0]._replace(**joined)
    return _with_jumps(layout, sheets, chain) if sheets[0].fields.jumps else chain


def landings(mesh: Mesh) -> int:
    """The number of nodes between which a jump is shared."""
    return _LANDING_NODES[len(mesh.shape)] ** len(mesh.shape)


def _with_jumps(layout: Layout, sheets: list[Sheet], chain: Chain) -> Chain:
    """A jump is shared between n nodes an axis, with the weights of a B-spline.

    Their first n − 1 moments are then the same wherever in a cell it aims. Those that are not
    change erratically with the spacing, and Richardson extrapolation can take them for the limit.
    """
    mesh, fields = chain.mesh, sheets[0].fields
    width = _LANDING_NODES[len(mesh.shape)]
    spline = BSpline.basis_element(np.arange(width + 1) - width / 2)
    around = np.arange(width)[:, None, None] + 1 - width // 2
    x = np.concatenate([sheet.states(mesh.at(mesh.indices())) for sheet in sheets])
    following, rates, gains, loss = (part.numpy() for part in fields.jumps.terms(tf.constant(x)))  # type: ignore[union-attr]
    if not (
        np.all(rates >= 0) and np.isfinite(following[rates > 0]).all() and np.isfinite(gains).all()
    ):
        raise UnresolvedError("a jump is not finite where the process may go")
    rates, exits, nodes, shares = rates * chain.alive[:, None], chain.exits.copy(), [], []
    for i, (axis, count) in enumerate(zip(mesh.axes, mesh.shape, strict=True)):
        aims = following[..., layout.axes[i]]
        ends = axis.stretch(np.array([axis.low, axis.high]))
        place = (axis.stretch(aims) - ends[0]) / np.ptp(ends) * count - 0.5
        for side, is_out in enumerate((aims < axis.low, aims > axis.high)):
            exits[2 * i + side] += np.sum(rates * is_out, axis=1)
            rates = rates * ~is_out
        place = np.nan_to_num(place).clip(-0.5, count - 0.5)
        index = np.floor(place).astype(int) + around
        nodes.append(index % count if axis.periodic else index.clip(0, count - 1))
        shares.append(spline(place - index).clip(0))
    first, moves = layout.sheet_of(following) * mesh.size, []
    for corner in itertools.product(range(width), repeat=len(mesh.shape)):
        targets = first + np.ravel_multi_index(
            [nodes[i][c] for i, c in enumerate(corner)], mesh.shape
        )
        own = rates * np.prod([shares[i][c] for i, c in enumerate(corner)], axis=0)
        loss = loss + np.sum(own * ~chain.alive[targets], axis=1)
        own = own * chain.alive[targets]
        moves.append((targets.T, own.T, 0 * own.T, gains.T * (own.T > 0)))
    joined = zip((chain.targets, chain.rates, exits, chain.gains), *moves, strict=True)
    targets, rates, exits, gains = map(np.concatenate, joined)
    return chain._replace(
        targets=targets,
        rates=rates,
        exits=exits,
        gains=gains,
        killing=chain.killing + loss * chain.alive,
    )

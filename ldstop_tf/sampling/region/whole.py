"""The dominant eigenpair of a listing to rounding, by Newton's method on the table."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ldstop_tf._numerics import resolvent, table
from ldstop_tf.sampling.region.listing import Listing
from ldstop_tf.sampling.region.policy import POLICY

EPS = float(np.finfo(float).eps)
_STALL = 12
_CHEAP_FACTORS = 2e8


class Eigenpair(NamedTuple):
    """`values` and `errors` hold λ, a and λ''. The errors are the solver's and rounding's."""

    potential: np.ndarray
    log_law: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    a_spread: float

    @property
    def is_sound(self) -> bool:
        scale = abs(self.values[1]) + self.a_spread
        return bool(np.isfinite(self.errors).all() and self.errors[1] <= POLICY.loosest * scale)

    @property
    def is_sharp(self) -> bool:
        """Whether a is so well known that a more careful solver is not worth its time."""
        return bool(self.errors[1] <= POLICY.sharp * (abs(self.values[1]) + self.a_spread))


def factorises_cheaply(listing: Listing) -> bool:
    """Whether the graph is small, or no thicker than a plane."""
    graph, size = listing.graph(), len(listing.f)
    pattern = sparse.csr_array(graph + graph.T + sparse.eye_array(size, dtype=bool))
    position = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    width = position - np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])
    return bool(np.sum(width.astype(float) ** 2) <= max(_CHEAP_FACTORS, 8.0 * size**2))


class MovesTable(table.Table):
    """Two of its moves may join the same states."""

    def rates(self, entries: np.ndarray) -> sparse.csr_array:
        # SciPy would merge them in the table's own arrays.
        return super().rates(entries).copy()


def solve_whole(
    listing: Listing, timed: bool, k: float, start: np.ndarray, cheap: bool
) -> Eigenpair:
    """Moves out of the listing stay put. They end the path too, unless k is 0."""
    possible, size = listing.weights > 0, len(listing.f)
    targets = np.where(listing.leaving, np.arange(size)[:, None], listing.targets)[possible]
    g = np.where(listing.leaving, -1e30 / k, listing.g) if k else listing.g
    rows = np.append(0, np.cumsum(possible.sum(axis=1)))
    parts = listing.weights[possible], targets.astype(np.int32), rows.astype(np.int32)
    moves = MovesTable(sparse.csr_array(parts, (size, size)), listing.f, g[possible], timed)
    if not cheap:
        moves.method = "iterative"
        pair = newton(moves, k, start)
        if pair.is_sharp:
            return pair
        moves.method = resolvent.method_for(moves.matrix)
        if moves.method == "iterative":
            return pair
    return newton(moves, k, start)


@np.errstate(all="ignore")
def newton(moves: table.Table, k: float, start: np.ndarray) -> Eigenpair:
    starts = [np.zeros_like(start)] + [start] * bool((k or np.any(moves.loss)) and start.any())
    tilt = min((moves.tilt(each, k) for each in starts), key=lambda tilt: tilt.spread)
    radius, spreads = table.FIRST_RADIUS, [tilt.spread]
    while 0 < tilt.spread < np.inf and len(spreads) < table.MOST_STEPS:
        tilt, radius = moves.improve(tilt, radius)
        spreads.append(tilt.spread)
        if len(spreads) > _STALL and min(spreads[-_STALL:]) > 0.9 * min(spreads[:-_STALL]):
            close = tilt.spread < 1e6 * tilt.rounding.max()
            if close or (moves.method == "iterative" and len(spreads) > 8 * _STALL):
                break
    if not tilt.spread <= 1e6 * tilt.rounding.max() < np.inf:
        return Eigenpair(start, start, np.full(3, np.nan), np.full(3, np.inf), np.nan)
    averages, response = moves.response(tilt, moves.averages(tilt))
    law, local_a = averages.probabilities, moves._local_a(tilt)
    # The potential is exact for a table whose diagonal is off by `defect`, and dV/dk says how
    # much that matters to a.
    defect = np.abs(tilt.scgf - averages.scgf) + tilt.rounding
    lever = np.abs(response.tangent)
    gross = law @ (np.abs(moves.in_state) + moves._sum(tilt.entries * np.abs(moves.on_move)))
    residual = response.doubt * (np.ptp(local_a) + 1e-4 * np.abs(local_a).max())
    noise = 64 * EPS * (np.sqrt(len(law)) + law @ np.abs(tilt.potential))
    errors = [
        law @ defect + tilt.spread,
        residual + 4 * law @ (defect * lever) + noise * gross,
        4 * (residual + noise * gross) * (law @ lever) + 16 * noise * response.curvature,
    ]
    values = np.array([averages.scgf, averages.a, response.curvature])
    return Eigenpair(tilt.potential, np.log(law), values, np.array(errors), averages.a_spread)

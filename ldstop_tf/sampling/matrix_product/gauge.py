"""A short-ranged potential U that makes the tilted generator as nearly symmetric as it can.

It minimises the sum of all tilted rates, as in balancing a matrix. With detailed balance the
result is symmetric, and a current's bias is spread evenly over the bonds.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ldstop_tf.controls.matrix_product import RUN
from ldstop_tf.processes.tables import Term

_MOST_STEPS = 100


class Gauge:
    """U is a table on each run of `length` sites. Runs wrap only on a ring.

    Attributes:
        moves: With tables wide enough to hold the change in U.
    """

    def __init__(self, moves: list[Term], size: int, values: int, length: int, ring: bool) -> None:
        self.size, self.values, self.length = size, values, length
        starts = size if ring else size - length + 1
        self.moves, rows, columns, signs, count = [], [], [], [], 0
        for move in moves:
            changed = np.array(move.sites)[np.flatnonzero(move.shifts)]
            firsts = np.unique(np.subtract.outer(changed, np.arange(length)) % size)
            runs = np.add.outer(firsts[firsts < starts], np.arange(length)) % size
            move = _widened(move, np.setdiff1d(runs, move.sites).tolist(), values)
            before, axis_of = np.argwhere(move.weight > 0), {s: i for i, s in enumerate(move.sites)}
            for run in runs.tolist():
                for sign, states in ((-1.0, before), (1.0, (before + move.shifts) % values)):
                    patterns = states[:, [axis_of[site] for site in run]]
                    code = patterns @ values ** np.arange(length)[::-1]
                    columns.append(run[0] * values**length + code)
                    rows.append(count + np.arange(len(before)))
                    signs.append(np.full(len(before), sign))
            count += len(before)
            self.moves.append(move)
        entries = np.concatenate(signs), (np.concatenate(rows), np.concatenate(columns))
        self._rises = sparse.csr_array(entries, (count, size * values**length))
        possible = [(move, move.weight > 0) for move in self.moves]
        self._logs = np.concatenate([np.log(move.weight[on] / on.size) for move, on in possible])
        self._gains = np.concatenate([move.gain[on] for move, on in possible])

    @np.errstate(over="ignore")
    def at(self, k: float) -> tuple[np.ndarray, list[np.ndarray]]:
        """U as `[sites, values, …]` on runs of `RUN`, and each move's table of tilted rates."""
        rises, logs = self._rises, self._logs + k * self._gains
        u, gentle = np.zeros(rises.shape[1]), sparse.eye_array(rises.shape[1])
        for _ in range(_MOST_STEPS):
            now = logs + rises @ u
            rates = np.exp(now - now.max())
            hessian = rises.T @ sparse.diags_array(rates) @ rises
            ridge = 1e-10 * sparse.diags_array(hessian.diagonal()) + 1e-30 * gentle
            step = -spsolve(sparse.csc_array(hessian + ridge), rises.T @ rates)
            change = rises @ step
            largest = np.abs(change).max()
            share = min(1.0, 2 / largest) if largest else 1.0
            while share * largest > 1e-3 and rates @ np.expm1(share * change) > 0:
                share /= 2
            u += share * step
            # Where some moves are never undone within the sector, there is no minimum.
            if largest < 1e-9 or (largest > 0.5 and rates @ change**2 < 1e-6 * rates.sum()):
                break
        tilted, ends = [], np.cumsum([np.count_nonzero(move.weight) for move in self.moves])
        for move, factors in zip(
            self.moves, np.split(k * self._gains + rises @ u, ends), strict=False
        ):
            tilted.append(move.weight.copy())
            tilted[-1][move.weight > 0] *= np.exp(factors)
        tables = u.reshape(self.size, *[self.values] * self.length, *[1] * (RUN - self.length))
        tables = tables - tables.mean(axis=tuple(range(1, RUN + 1)), keepdims=True)
        return np.broadcast_to(tables, (self.size, *[self.values] * RUN)), tilted


def _widened(move: Term, more: list[int], values: int) -> Term:
    shape = [values] * (len(move.sites) + len(more))
    weight, gain = (
        np.broadcast_to(table.reshape(*table.shape, *[1] * len(more)), shape) for table in move[2:]
    )
    return Term((*move.sites, *more), (*move.shifts, *[0] * len(more)), weight, gain)

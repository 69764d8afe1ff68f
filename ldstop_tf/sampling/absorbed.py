"""The long-time solution of a listed process whose paths may end."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ldstop_tf._numerics import escape, resolvent
from ldstop_tf._numerics.ledger import Ledger
from ldstop_tf.core.solving import Allowance, Outcome, Solution
from ldstop_tf.errors import ReducibleError
from ldstop_tf.sampling.region.whole import EPS, Eigenpair, MovesTable, newton

_SHUNNED = 1e4  # how far V drops, into states from which the slowest decay cannot be reached
_TYPICAL_STATES = 256


@np.errstate(all="ignore")
def dominant(ledger: Ledger, k: float, start: np.ndarray) -> Eigenpair:
    """Of the class that lasts longest. The driven process goes there, and stays."""
    graph = ledger.matrix(np.ones(len(ledger.weights)))
    count, classes = csgraph.connected_components(graph, connection="strong")
    if count == 1 and len(ledger.weights):
        return _of_class(ledger, k, start)
    inner = ledger.without(classes[ledger.sources] != classes[ledger.targets])
    growth = inner.by_state(inner.weights * np.exp(k * inner.gains))
    if ledger.timed:
        growth += k * ledger.f - inner.loss - inner.by_state(inner.weights)
    ceilings = np.full(count, -np.inf)
    np.maximum.at(ceilings, classes, growth if ledger.timed else np.log(growth))
    found: list[tuple[Eigenpair, np.ndarray]] = []
    for label in np.argsort(-ceilings, kind="stable"):
        best = max((pair.values[0] - 3 * pair.errors[0] for pair, _ in found), default=-np.inf)
        if ceilings[label] < best or ceilings[label] == -np.inf:
            break
        own = classes == label
        found.append((_of_class(inner.only(own), k, 0 * start[own]), own))
    if not found:
        raise ReducibleError(
            "Every path ends within a fixed number of steps, so there is no long-time limit. Use "
            "`trainer.log_survival` or `trainer.log_probability`."
        )
    pair, own = max(found, key=lambda each: np.nan_to_num(each[0].values[0], nan=np.inf))
    for other, _ in found:  # where classes tie, a may be that of either
        if pair.values[0] - other.values[0] <= 3 * (pair.errors[0] + other.errors[0]):
            pair.errors[1] = max(pair.errors[1], abs(pair.values[1] - other.values[1]))
    log_law = np.full(ledger.size, -np.inf)
    log_law[own] = pair.log_law
    return pair._replace(potential=_everywhere(ledger, k, pair, own), log_law=log_law)


def _of_class(ledger: Ledger, k: float, start: np.ndarray) -> Eigenpair:
    if not len(ledger.weights):  # one state, in continuous time
        values = np.array([k * ledger.f[0] - ledger.loss[0], ledger.f[0], 0.0])
        return Eigenpair(np.zeros(1), np.zeros(1), values, 4 * EPS * np.abs(values), 0.0)
    rows = np.searchsorted(ledger.sources, np.arange(ledger.size + 1)).astype(np.int32)
    parts = ledger.weights, ledger.targets.astype(np.int32), rows
    matrix = sparse.csr_array(parts, (ledger.size,) * 2)
    pair = newton(MovesTable(matrix, ledger.f, ledger.gains, ledger.timed, ledger.loss), k, start)
    if k or not pair.errors[0] > 1e-11 * abs(pair.values[0]):
        return pair
    vector = np.exp(pair.potential - pair.potential.max())
    rate = escape.escape_rate(ledger.matrix(ledger.weights), ledger.loss, vector)
    if rate is not None and rate.error < pair.errors[0]:
        pair.values[0] = -rate.value if ledger.timed else np.log1p(-rate.value)
        pair.errors[0] = rate.error if ledger.timed else rate.error / (1 - rate.value)
    return pair


def _everywhere(ledger: Ledger, k: float, pair: Eigenpair, own: np.ndarray) -> np.ndarray:
    """V, which on the way to the class solves a linear system."""
    potential = np.zeros(ledger.size)
    potential[own] = pair.potential - pair.potential.max()
    before = ledger.reached(np.flatnonzero(own), backwards=True) & ~own
    if before.any() and pair.is_sound:
        tilted, scgf = ledger.matrix(ledger.weights * np.exp(k * ledger.gains)), pair.values[0]
        escapes = (ledger.by_state(ledger.weights) + ledger.loss)[before]
        # Above λ by a little, in case a class on the way ties with this one.
        stay = scgf - k * ledger.f[before] + escapes if ledger.timed else np.exp(scgf) + 0 * escapes
        stay += 1e-12 * (np.abs(stay) + escapes * ledger.timed) + 4 * pair.errors[0]
        factors = resolvent.dominant_lu(sparse.diags_array(stay) - tilted[before][:, before])
        vector = factors.solve(tilted[before][:, own] @ np.exp(potential[own]))
        potential[before] = np.log(np.clip(np.nan_to_num(vector), 1e-300, 1e300))
    return np.where(own | before, potential, potential.min() - _SHUNNED)


def solution(outcome: Outcome, method: str, k: float, pair: Eigenpair) -> Solution:
    """Its `states` are positions in the ledger, and it has no weights."""
    (scgf, a, curvature), (scgf_err, a_err, curvature_err) = (
        pair.values.tolist(),
        pair.errors.tolist(),
    )
    law = np.exp(pair.log_law)
    return Solution(
        *(outcome, method, scgf, scgf_err, a, a_err),
        rate=max(k * a - scgf, 0.0),
        rate_err=abs(k) * a_err + scgf_err + EPS * abs(scgf),
        curvature=np.nan if k else curvature,
        curvature_err=np.nan if k else curvature_err,
        a_spread=pair.a_spread,
        states=np.random.RandomState(0).choice(len(law), _TYPICAL_STATES, p=law / law.sum()),
    )


class KilledMatrixSolver:
    """Fills a table of V. Only the states that paths from `starts` reach alive count."""

    def __init__(self, ledger: Ledger, alive: np.ndarray, starts: np.ndarray) -> None:
        self.kept = ledger.without(~alive[ledger.targets]).reached(starts)
        self.ledger = ledger.only(self.kept)

    def stages(self, k: float, start: np.ndarray, allowance: Allowance) -> Iterator[Solution]:
        pair = dominant(self.ledger, k, start[self.kept] if start.size else 0 * self.ledger.f)
        method = f"sums over the {self.ledger.size:,} states that are alive"
        if not pair.is_sound:
            yield Solution(Outcome.UNRESOLVED, f"{method}, which are too weakly linked")
            return
        found = solution(Outcome.SETTLED, method, k, pair)
        weights = np.full(len(self.kept), pair.potential.min() - _SHUNNED)
        weights[self.kept] = pair.potential
        states = np.flatnonzero(self.kept)[found.states].astype(np.int32)
        yield found._replace(weights=weights, states=states)

"""One start at one k: its two eigenvectors, cut ever less, and the errors that this shows."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ldstop_tf.sampling.matrix_product import operators, states
from ldstop_tf.sampling.matrix_product.chain import Tilted
from ldstop_tf.sampling.matrix_product.policy import POLICY
from ldstop_tf.sampling.matrix_product.sector import Sector
from ldstop_tf.sampling.matrix_product.states import State
from ldstop_tf.sampling.matrix_product.sweeps import Sweeper

_EPS = float(np.finfo(float).eps)
_THREADED_BOND = 48  # below it the interpreter's lock is held most of the time
_SENSITIVITY = 1e3  # of a to dropped weight, which slow modes amplify
_GAIN = 10.0  # of one truncation over the next
_SLOWEST = 0.97  # the largest ratio of successive changes that is believed


class Phase:
    """Sweeps at one truncation until they gain little, and then tightens it.

    Attributes:
        values, errors: Of λ and a, in the operators' units.
        margin: The error of λ, as far as the present truncation shows it.
        is_spent: Whether it has settled at the tightest truncation allowed.
    """

    def __init__(
        self, tilted: Tilted, sector: Sector, start: State, least_weight: float, most_bond: int
    ) -> None:
        self.tilted, self.sector, self.most_bond = tilted, sector, most_bond
        self.restarts, self._abandoned_work = 0, 0.0
        self._begin(start, least_weight)

    def _begin(self, start: State, least_weight: float) -> None:
        tilted, widest = self.tilted, max(len(tensor) for tensor in start)
        self.least_weight, self.products = least_weight, POLICY.krylov[0]
        self.cap = min(max(POLICY.first_bond, widest), self.most_bond)
        if widest == 1 and not tilted.symmetric:
            # Near one state, moves that go one way make the local problems defective.
            both_ways = operators.symmetric_part(tilted.generator)
            opener = Sweeper(both_ways, self.sector, True, start, self.cap)
            for _ in range(POLICY.opening_sweeps):
                opener.sweep(least_weight, self.cap, self.products)
            start, self._abandoned_work = opener.state, self._abandoned_work + opener.work
        self._sweepers = [Sweeper(tilted.generator, self.sector, tilted.symmetric, start, self.cap)]
        self.values, self.errors, self.is_spent = np.full(2, np.nan), np.full(2, np.inf), False
        self.sweeps, self.margin, self.residual = 0, np.inf, 0.0
        self._history: list[np.ndarray] = []  # at this truncation, after the last at the one before
        self._all_a: list[float] = []
        self._looser: list[np.ndarray] = []  # the last values at each earlier one

    @property
    def right(self) -> State:
        return self._sweepers[0].state

    @property
    def left(self) -> State:
        return self._sweepers[-1].state

    @property
    def work(self) -> float:
        return self._abandoned_work + sum(sweeper.work for sweeper in self._sweepers)

    @property
    def dropped(self) -> float:
        return max(sweeper.dropped for sweeper in self._sweepers)

    @property
    def standing(self) -> float:
        """λ, for ranking. That of two vectors which barely overlap can be far too high."""
        own = [] if self.tilted.symmetric else [sweeper.value for sweeper in self._sweepers]
        return float(np.nan_to_num(np.min([self.values[0], *own]), nan=-np.inf))

    @property
    def ceiling(self) -> float:
        """What λ may yet reach. Vectors that end in different still states give their own."""
        if self.is_spent and np.isnan(self.values[0] + self.margin):
            return max(sweeper.value for sweeper in self._sweepers)
        return self.values[0] + POLICY.hope * self.margin

    @property
    def rounding(self) -> np.ndarray:
        return np.array([8, 256]) * _EPS * (len(self.right) + np.abs(self.values))

    def advance(self, wanted: np.ndarray) -> None:
        """One sweep of each vector. `wanted` are the errors that would do."""
        tilted = self.tilted
        if len(self._sweepers) > 1 and self.cap >= _THREADED_BOND:
            with ThreadPoolExecutor(2) as pool:
                list(pool.map(self._sweep, self._sweepers))
        else:
            for sweeper in self._sweepers:
                self._sweep(sweeper)
        if not tilted.symmetric:
            self._shed_nodes()
            if len(self._sweepers) == 1:  # from the right one, so that both are in one phase
                adjoint = operators.transposed(tilted.generator)
                self._sweepers.append(Sweeper(adjoint, self.sector, False, self.right, self.cap))
                self._sweep(self._sweepers[1])
        self.sweeps += 1
        self.values = np.array([states.mean(self.left, each, self.right) for each in tilted[:2]])
        self._history.append(self.values)
        self._all_a.append(self.values[1])
        unsettled, cut = self._unsettled(), self._cut()
        moved = np.abs(self.values - self._looser[-1]) if self._looser else np.full(2, np.inf)
        self.margin = unsettled[0] + cut[0] + self.rounding[0]
        # There is no use in settling far below what the next truncation will change.
        coming = moved / 4 if self._looser else np.array([0.0, np.inf])
        enough = np.max([cut, coming, wanted / 3, self.rounding], axis=0)
        # Nor in a second sweep, where the first gained only what its wider bonds explain.
        is_growing = self._looser and len(self._history) == 2 and cut[0] > wanted[0]
        if self.sweeps > 1 and (
            np.all(unsettled <= enough) or (is_growing and moved[0] <= _GAIN * cut[0])
        ):
            self._tighten()
        elif len(self._history) > POLICY.most_sweeps:
            self.is_spent = True
            unsettled = unsettled + np.ptp(self._history[-POLICY.most_sweeps // 3 :], axis=0)
        elif len(self._history) % 6 == 0:
            self.products = min(2 * self.products, POLICY.krylov[1])
        if self.is_spent and not self._looser:  # there is no other truncation to compare with
            moved = np.array([cut[0], np.sqrt(cut[1])])
        errors = np.maximum(moved, cut) + unsettled + self.rounding
        errors[1] += _SENSITIVITY * self.dropped
        if not tilted.symmetric:  # a then wanders, and two sweeps can agree by chance
            errors[1] += 2 * np.ptp(self._all_a[-3:])
        self.errors = np.where(np.isnan(errors), np.inf, errors)

    def _sweep(self, sweeper: Sweeper) -> None:
        sweeper.sweep(self.least_weight, self.cap, self.products)

    def _shed_nodes(self) -> None:
        """The top eigenvectors are positive. Without symmetry a sweep can make a node, which
        local steps never remove. So start again from a state that the vector finds typical.
        """
        while self.restarts < POLICY.most_restarts:
            if (typical := states.beside_node(self.right)) is not None:
                self._abandoned_work = self.work
                amplitudes = np.eye(self.right[0].shape[1])[typical]
                self._begin(states.product(amplitudes), POLICY.first_weight)
                self._sweep(self._sweepers[0])
            elif len(self._sweepers) > 1 and states.beside_node(self.left) is not None:
                self._abandoned_work += self._sweepers.pop().work
            else:
                return
            self.restarts += 1

    def audit(self) -> None:
        """Widen the errors by a residual that the sweeps do not explain, as when stuck."""
        generator, sweepers = self.tilted.generator, self._sweepers
        residuals = []
        if self.sector.is_isolated:  # else moves into the sector from outside would count
            residuals.append(states.residual(generator, self.right, sweepers[0].value))
        if len(sweepers) > 1:
            adjoint = operators.transposed(generator)
            residuals.append(states.residual(adjoint, self.left, sweepers[1].value))
        self.residual = max(residuals, default=0.0) - len(self.right) * self.rounding[0]
        self.errors = np.maximum(self.errors, np.array([0.25, 1.0]) * self.residual)

    def _unsettled(self) -> np.ndarray:
        """What further sweeps would change, as a geometric series."""
        changes = np.abs(np.diff(self._history[-4:], axis=0))
        if not len(changes):
            return np.full(2, np.inf)
        last = changes[-1]
        if len(changes) == 1:
            return 3 * last
        ratio = np.minimum(last / (changes[-2] + self.rounding), _SLOWEST)
        noise = self._cut() / 10 + self.rounding
        return np.where(last > noise, last / (1 - ratio), last)

    def _cut(self) -> np.ndarray:
        """What the weight that was dropped may be worth."""
        # Each vector's own eigenvalue errs at first order, and that of the pair at second.
        apart = max(abs(sweeper.value - self.values[0]) for sweeper in self._sweepers)
        return np.array([4.0, 16.0]) * (self.dropped + apart * min(apart, 1.0))

    def _tighten(self) -> None:
        is_capped = any(sweeper.is_capped for sweeper in self._sweepers)
        if self.cap == self.most_bond if is_capped else self.least_weight <= POLICY.least_weight:
            self.is_spent = True
            return
        self._looser.append(self.values)
        self._history = [self.values]
        if not is_capped:
            self.least_weight *= POLICY.tightening
        widest = max(len(tensor) for sweeper in self._sweepers for tensor in sweeper.state)
        wider = POLICY.widening * (self.cap if is_capped else widest)
        self.cap = min(max(self.cap, int(wider)), self.most_bond)

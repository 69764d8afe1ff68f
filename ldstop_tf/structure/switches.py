"""Where a function changes abruptly, and which of those changes a sample of states has missed.

A narrow or distant feature must come from an operation that is not a polynomial: a comparison, a
kink, a bell curve, a pole. Each of these changes most where a known linear form of its arguments,
its margin, is nearest to zero. So the features are found by driving each margin to zero.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ldstop_tf.structure import operations
from ldstop_tf.structure.expression import Expression, Layer, widened
from ldstop_tf.structure.operations import Interval

_FLAT = 0.01  # a variable counts as unchanged within this share of its range
_FEW_SIGHTINGS = 10  # of a change, which then has no reliable mean or error
_LOCAL_INPUTS = 8  # a variable that reads no more is like its neighbours on a lattice
_SEARCHES = 256  # at once
_MOST_NEWTON_STEPS = 60
_MOST_ROUNDS = 6


def margins(expression: Expression) -> sparse.csr_array:
    """`[variables, variables]`: the margin of each, or zero if it has none."""
    blocks = [sparse.csr_array((1 + expression.inputs, expression.width))]
    for layer in expression.layers:
        margin = sparse.csr_array(layer.arguments[0].shape)
        for factor, argument in zip(layer.operation.margin, layer.arguments, strict=False):
            margin = margin + factor * argument
        blocks.append(widened(margin, expression.width))
    return sparse.vstack(blocks, format="csr")


class Unseen:
    """The variables of an expression that hardly change over a sample of states, but could.

    Args:
        limits: The lowest and the highest value that any input can take.
        on_lattice: Whether a local term counts as seen once its like has been seen elsewhere.
        with_kinks: Whether a kink counts too, if the sample keeps to one side of it.

    Attributes:
        variables: Their numbers.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        expression: Expression,
        states: np.ndarray,
        limits: ArrayLike,
        on_lattice: bool = False,
        with_kinks: bool = False,
    ) -> None:
        self.expression = expression
        self._margins = margins(expression)
        values = expression.variables_at(states)
        self._typical = np.median(values, axis=1)
        self._sides = np.sign(np.median(self._margins @ values, axis=1))
        low, high = (np.broadcast_to(end, (1, expression.inputs)) for end in np.asarray(limits))
        self.limits = low, high
        self._low, self._high = (end[:, 0] for end in expression.variable_bounds(low, high))

        self._slack = 1e-9 * np.abs(self._typical)
        self._is_kink = np.zeros(expression.width, bool)
        for layer in expression.layers:
            own, operation = layer.variables, layer.operation
            if not operation.degree:
                span = self._high[own] - self._low[own]
                at_switch = operation.value(*[np.zeros(1)] * len(layer.arguments))
                span = np.where(span < np.inf, span, np.abs(at_switch - self._typical[own]))
                self._slack[own] = np.where(span < np.inf, _FLAT * span, self._slack[own])
            self._is_kink[own] = with_kinks and operation in (operations.ABS, operations.MAXIMUM)

        sightings = self._changes(values).sum(axis=1)
        is_local = np.diff(expression.reads.indptr) <= _LOCAL_INPUTS
        for layer in expression.layers if on_lattice else ():
            alike = layer.first + np.flatnonzero(is_local[layer.variables])
            sightings[alike] = sightings[alike].sum()
        is_unseen = (sightings < _FEW_SIGHTINGS) & (self._low < self._high)
        is_unseen[: 1 + expression.inputs] = False
        if on_lattice:  # walkers feel a local term of a rate as soon as they come near it
            is_unseen &= ~is_local | expression.needed_by(expression.outputs[[0]])
        self.variables = np.flatnonzero(is_unseen & np.isfinite(self._typical))

    def _changes(self, values: np.ndarray) -> np.ndarray:
        has_changed = np.abs(values - self._typical[:, None]) > self._slack[:, None]
        if self._is_kink.any():
            other_side = (
                self._margins[self._is_kink] @ values * self._sides[self._is_kink, None] < 0
            )
            has_changed[self._is_kink] = other_side
        return has_changed

    @np.errstate(all="ignore")
    def changes_at(self, states: np.ndarray) -> np.ndarray:
        """`[these variables, states]`: whether each differs from its typical value."""
        return self._changes(self.expression.variables_at(states))[self.variables]

    @np.errstate(all="ignore")
    def effect_at(self, states: np.ndarray) -> np.ndarray:
        """`[states, outputs]`: what these variables add, by differing from their typical values."""
        fixed = np.full(self.expression.width, np.nan)
        fixed[self.variables] = self._typical[self.variables]
        fixed[self._is_kink] = np.nan
        without = self.expression.outputs @ self.expression.variables_at(states, fixed)
        return self.expression(states) - without.T

    @np.errstate(all="ignore")
    def reach_at(self, states: np.ndarray) -> Interval:
        """Each `[states, outputs]`: bounds on what they could add, whatever values they took."""
        # Towards a bound that is within the slack, the sample has shown what a variable does.
        is_free = np.isin(np.arange(self.expression.width), self.variables)
        may_fall = (is_free & (self._typical - self._low > self._slack))[:, None]
        may_rise = (is_free & (self._high - self._typical > self._slack))[:, None]

        def freed(layer: Layer, found: Interval, arguments: list[Interval]) -> Interval:
            own = layer.variables
            low = np.where(may_fall[own], self._low[own, None], found[0])
            high = np.where(may_rise[own], self._high[own, None], found[1])
            return low, high

        expression = self.expression
        low, high = expression.output_bounds(expression.variable_bounds(states, states, freed))
        values = expression(states)
        return low - values, high - values


class Switches(NamedTuple):
    """States at which some margin is nearest to zero. All arrays are `[switches, inputs]`."""

    states: np.ndarray
    starts: np.ndarray  # the typical state from which each was found
    directions: np.ndarray  # the likeliest way across it, one standard deviation long
    normals: np.ndarray  # the gradient of the margin, scaled so that normal · direction = 1


def find_switches(expression: Expression, variables: np.ndarray, typical: np.ndarray) -> Switches:
    """Of these variables, by the moves that are shortest under the covariance of `typical`.

    Later rounds go on from beside the switches found before, each towards another one. That finds
    the corners where several conditions hold together.
    """
    random = np.random.RandomState(0)
    forms = margins(expression)[variables]
    forms = forms[np.diff(forms.indptr) > 0]
    empty = np.zeros((0, expression.inputs))
    if not forms.shape[0]:
        return Switches(empty, empty, empty, empty)

    covariance = np.atleast_2d(np.cov(typical.T))
    states = starts = typical[random.randint(len(typical), size=_SEARCHES)]
    targets = np.resize(random.permutation(forms.shape[0]), _SEARCHES)
    found = []
    for _ in range(2 if expression.inputs == 1 else _MOST_ROUNDS):
        ends, directions, normals = _nearest_zeros(expression, forms[targets], states, covariance)
        has_slope = directions.any(axis=1)
        found.append(np.hstack([ends, starts, directions, normals])[has_slope])

        beside = random.choice([-1, 1], _SEARCHES) * 10 ** random.uniform(-4, 0, _SEARCHES)
        states = ends + beside[:, None] * directions
        targets = random.randint(forms.shape[0], size=_SEARCHES)

    switches = np.hsplit(np.vstack(found), 4)
    unit = np.sqrt(np.diag(covariance)) + np.finfo(float).tiny
    places = np.round((switches[0] - typical[0]) / unit, 6)
    distinct = np.sort(np.unique(places, axis=0, return_index=True)[1])
    return Switches(*(part[distinct] for part in switches))


@np.errstate(all="ignore")
def _nearest_zeros(
    expression: Expression, forms: sparse.csr_array, states: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Newton's method with a trust region, on form i from state i. With no zero, it minimises."""

    def margins_at(rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variables = expression.variables_at(x)
        own = forms[rows]
        of_entry = np.repeat(np.arange(len(rows)), np.diff(own.indptr))
        terms = own.data * variables[own.indices, of_entry]
        return np.bincount(of_entry, terms, len(rows)), expression.gradients(own, variables)

    states, rows = states.copy(), np.arange(len(states))
    directions, normals = np.zeros_like(states), np.zeros_like(states)
    radii = np.full(len(states), np.inf)
    values, gradients = margins_at(rows, states)
    for _ in range(_MOST_NEWTON_STEPS):
        slopes = np.sqrt(np.sum(gradients[rows] @ covariance * gradients[rows], axis=1))
        has_slope = (slopes > 0) & (slopes < np.inf) & np.isfinite(values[rows])
        rows, slopes = rows[has_slope], slopes[has_slope]
        normals[rows] = gradients[rows] / slopes[:, None]
        directions[rows] = normals[rows] @ covariance

        lengths = np.minimum(np.abs(values[rows]) / slopes, radii[rows])
        rows, lengths = rows[lengths > 1e-9], lengths[lengths > 1e-9]
        if not len(rows):
            break
        trials = states[rows] - (np.sign(values[rows]) * lengths)[:, None] * directions[rows]
        new_values, new_gradients = margins_at(rows, trials)
        is_better = np.abs(new_values) < np.abs(values[rows])
        radii[rows] = lengths * np.where(is_better, 2.0, 0.25)
        moved = rows[is_better]
        states[moved] = trials[is_better]
        values[moved] = new_values[is_better]
        gradients[moved] = new_gradients[is_better]
    return states, directions, normals

"""A function as a straight-line program: sparse linear maps, and nonlinear operations between them.

The program fills a vector of variables. Variable 0 is the constant 1 and the inputs follow. Each
layer adds variables, each of which is one operation on linear forms in the earlier ones. The
outputs are linear forms too. So an output is a sum of terms, and each term is one variable.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ldstop_tf.structure.operations import Interval, Operation

TIE = 64 * np.finfo(float).eps  # of the terms of a sum: what rounding may add to it
_STEP = 1e-6  # of a finite difference, relative to the argument


class Layer(NamedTuple):
    """One operation, on a row of each of the `arguments` for each of its variables."""

    operation: Operation
    first: int  # the number of its first variable
    arguments: tuple[sparse.csr_array, ...]  # each `[its variables, first]`

    @property
    def variables(self) -> slice:
        return slice(self.first, self.first + self.arguments[0].shape[0])


def widened(forms: sparse.csr_array, width: int) -> sparse.csr_array:
    """The same linear forms, in a vector of variables that has grown."""
    return sparse.csr_array((forms.data, forms.indices, forms.indptr), (forms.shape[0], width))


def without_rounding(u: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A sum such as the mean of some spins may miss its threshold by rounding alone."""
    nearest = np.rint(u)
    return np.where(np.abs(u - nearest) <= TIE * sizes, nearest, u)


def _linear_bounds(forms: sparse.csr_array, low: np.ndarray, high: np.ndarray) -> Interval:
    low, high = low[: forms.shape[1]], high[: forms.shape[1]]
    rising, falling = forms.maximum(0), forms.minimum(0)
    return rising @ low + falling @ high, rising @ high + falling @ low


class Expression:
    """Arrays of states are `[states, inputs]`, and arrays of variables `[variables, states]`.

    Attributes:
        inputs: How many there are.
        outputs: `[outputs, variables]`: the linear form of each.
    """

    def __init__(self, inputs: int, layers: list[Layer], outputs: sparse.csr_array) -> None:
        self.inputs = inputs
        self.layers = layers
        self.width = layers[-1].variables.stop if layers else 1 + inputs
        self.outputs = widened(outputs, self.width)

    def needed_by(self, forms: sparse.csr_array) -> np.ndarray:
        """`[variables]`: the constant, the inputs, and whatever these linear forms depend on."""
        needed = np.zeros(self.width, bool)
        needed[: 1 + self.inputs] = True
        needed[forms.indices] = True
        for layer in reversed(self.layers):
            for argument in layer.arguments if needed[layer.variables].any() else ():
                of_entry = np.repeat(needed[layer.variables], np.diff(argument.indptr))
                needed[argument.indices[of_entry]] = True
        return needed

    def of(self, forms: sparse.csr_array) -> "Expression":
        """The expression for other outputs, with only the variables that they need."""
        needed = self.needed_by(forms)
        number = np.cumsum(needed) - 1

        def renumbered(matrix: sparse.csr_array, width: int) -> sparse.csr_array:
            entries = matrix.data, number[matrix.indices], matrix.indptr
            return sparse.csr_array(entries, (matrix.shape[0], width))

        layers = []
        for layer in self.layers:
            rows = np.flatnonzero(needed[layer.variables])
            if len(rows):
                first = int(number[layer.first + rows[0]])
                arguments = tuple(renumbered(argument[rows], first) for argument in layer.arguments)
                layers.append(Layer(layer.operation, first, arguments))
        return Expression(self.inputs, layers, renumbered(forms, int(needed.sum())))

    def variable(self, number: int) -> "Expression":
        """The expression for one variable."""
        return self.of(sparse.csr_array(([1.0], ([0], [number])), (1, self.width)))

    @functools.cached_property
    def reads(self) -> sparse.csr_array:
        """`[variables, inputs]`: whether each variable depends on each input."""
        table = sparse.eye_array(1 + self.inputs, self.inputs, k=-1, dtype=bool, format="csr")
        for layer in self.layers:
            direct = sum(argument.astype(bool) for argument in layer.arguments)
            table = sparse.vstack([table, direct @ table], format="csr")
        table.sort_indices()
        return table

    @functools.cached_property
    def outputs_read(self) -> sparse.csr_array:
        """`[outputs, inputs]`: the same for each output."""
        table = self.outputs.astype(bool) @ self.reads
        table.sort_indices()
        return table

    @property
    def is_polynomial(self) -> bool:
        """Whether it has nothing but sums, products and positive integer powers."""
        return all(layer.operation.degree for layer in self.layers)

    def quadratic_part(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the first output: the matrix of its quadratic terms, and which variables those are.

        Such terms may cancel, as the products of two coordinates do in a rotated sum of squares.
        """
        weights = self.outputs[[0]].toarray()[0]
        matrix = np.zeros((self.inputs, self.inputs))
        is_quadratic = np.zeros(self.width, bool)
        inputs = slice(1, 1 + self.inputs)
        for layer in self.layers:
            if layer.operation.degree != 2:
                continue
            left, right = layer.arguments[0], layer.arguments[-1]
            nested = abs(left[:, inputs.stop :]) + abs(right[:, inputs.stop :])
            is_quadratic[layer.variables] = nested.sum(axis=1) == 0
            own = sparse.diags_array(weights[layer.variables] * is_quadratic[layer.variables])
            matrix += (left[:, inputs].T @ own @ right[:, inputs]).toarray()
        return (matrix + matrix.T) / 2, is_quadratic

    def _start(self, states: np.ndarray) -> np.ndarray:
        variables = np.ones((self.width, len(states)))
        variables[1 : 1 + self.inputs] = states.reshape(len(states), self.inputs).T
        return variables

    @np.errstate(all="ignore")
    def variables_at(self, states: np.ndarray, fixed: np.ndarray | None = None) -> np.ndarray:
        """Where `fixed`, `[variables]`, is not NaN, a variable takes that value instead."""
        variables = self._start(states)
        for layer in self.layers:
            earlier = variables[: layer.first]
            arguments = [argument @ earlier for argument in layer.arguments]
            if layer.operation.jumps_at_integers:
                sizes = abs(layer.arguments[0]) @ np.abs(earlier)
                arguments[0] = without_rounding(arguments[0], sizes)
            values = layer.operation.value(*arguments)
            if fixed is not None:
                own = fixed[layer.variables, None]
                values = np.where(np.isnan(own), values, own)
            variables[layer.variables] = values
        return variables

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """`[states, outputs]`. It is NaN where an operation is not known."""
        return (self.outputs @ self.variables_at(states)).T

    @np.errstate(all="ignore")
    def gradients(self, forms: sparse.csr_array, variables: np.ndarray) -> np.ndarray:
        """`[states, inputs]`: of row i of `forms` at state i, by reverse accumulation."""
        adjoint = forms.T.toarray()
        for layer in reversed(self.layers):
            own = adjoint[layer.variables]
            if layer.operation.jumps_at_integers or not own.any():
                continue
            arguments = [argument @ variables[: layer.first] for argument in layer.arguments]
            for place, u in enumerate(arguments):
                step = _STEP * np.abs(u) + _STEP**2
                ahead, behind = (
                    layer.operation.value(*arguments[:place], moved, *arguments[place + 1 :])
                    for moved in (u + step, u - step)
                )
                slope = np.where(own != 0, own * (ahead - behind) / (2 * step), 0.0)
                adjoint[: layer.first] += layer.arguments[place].T @ slope
        return adjoint[1 : 1 + self.inputs].T

    @np.errstate(all="ignore")
    def variable_bounds(
        self,
        low: np.ndarray,
        high: np.ndarray,
        revise: Callable[[Layer, Interval, list[Interval]], Interval] | None = None,
    ) -> Interval:
        """Over boxes of states. `revise` may replace a layer's bounds, given its arguments'."""
        lows, highs = self._start(low), self._start(high)
        for layer in self.layers:
            arguments = [_linear_bounds(argument, lows, highs) for argument in layer.arguments]
            least, most = layer.operation.bounds(*(_defined(*each) for each in arguments))
            found = _defined(least, most)
            if revise is not None:
                found = revise(layer, found, arguments)
            lows[layer.variables], highs[layer.variables] = found
        return lows, highs

    @np.errstate(all="ignore")
    def output_bounds(self, variables: Interval) -> Interval:
        """Each `[boxes, outputs]`, from the bounds of the variables."""
        low, high = _defined(*_linear_bounds(self.outputs, *variables))
        return low.T, high.T

    def bounds(self, low: np.ndarray, high: np.ndarray) -> Interval:
        """Each `[boxes, outputs]`: they hold at every state between `low` and `high`."""
        return self.output_bounds(self.variable_bounds(low, high))

    @np.errstate(all="ignore")
    def detail(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """`[boxes, outputs]`: the height of the steps and narrow bumps that each box may hold.

        It is how far the outputs move when each operation is uncertain by its own `detail`. A
        function that is smooth on the scale of the box gives 0, however steep it is.
        """
        details: dict[int, np.ndarray] = {}

        def record(layer: Layer, found: Interval, arguments: list[Interval]) -> Interval:
            if layer.operation.detail is not None:
                details[layer.first] = layer.operation.detail(found, *arguments)
            return found

        lows, highs = self.variable_bounds(low, high, record)
        heights = np.zeros((len(low), self.outputs.shape[0]))
        boxes = np.flatnonzero(sum((own > 0).any(axis=0) for own in details.values()))
        if not len(boxes):
            return heights

        def blur(layer: Layer, found: Interval, arguments: list[Interval]) -> Interval:
            if layer.first not in details:
                return found
            own = details[layer.first][:, boxes]
            least = np.fmax(found[0] - own, lows[layer.variables, boxes])
            most = np.fmin(found[1] + own, highs[layer.variables, boxes])
            return least, most

        centres = (low[boxes] + high[boxes]) / 2
        least, most = self.output_bounds(self.variable_bounds(centres, centres, blur))
        heights[boxes] = most - least
        return heights


def _defined(low: np.ndarray, high: np.ndarray) -> Interval:
    """An end that is NaN proves nothing."""
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

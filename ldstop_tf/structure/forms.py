"""Arrays whose entries are linear forms in the variables of an expression that is being built.

Equal subexpressions get one variable (value numbering), and sums are collected. So whatever
cancels in a user's function, such as a rotation and its inverse, leaves no trace in the result.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ldstop_tf.structure import operations
from ldstop_tf.structure.expression import Expression, Layer, widened
from ldstop_tf.structure.operations import Operation

MOST_ENTRIES = 2**22  # of one array
_NOISY_BITS = np.uint64(8)  # of a coefficient that has been divided by another


class UnreadableError(Exception):
    """A function cannot be analysed: it has too many intermediate values, or some of no shape."""


def require_room(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise UnreadableError


class Program:
    """The layers so far. A sum that is below `rounding` times its terms counts as zero."""

    def __init__(self, inputs: int, rounding: float) -> None:
        self.inputs = inputs
        self.rounding = rounding
        self.width = 1 + inputs
        self._layers: list[Layer] = []
        self._numbers: dict[str, dict[int, int]] = {}

    def forms_of(self, variables: np.ndarray) -> "Forms":
        rows = np.arange(variables.size + 1)
        entries = np.ones(variables.size), variables.ravel(), rows
        return Forms(self, sparse.csr_array(entries, (variables.size, self.width)), variables.shape)

    def lift(self, value: Any) -> "Forms":
        """A constant array as forms."""
        if isinstance(value, Forms):
            return value
        value = np.asarray(value, float)
        require_room(value.size)
        return Forms(self, sparse.csr_array(value.reshape(-1, 1)), value.shape)

    def broadcast(self, *values: Any) -> list["Forms"]:
        lifted = [self.lift(value) for value in values]
        shape = np.broadcast_shapes(*(each.shape for each in lifted))
        return [each.broadcast_to(shape) for each in lifted]

    def stacked(self, parts: Sequence["Forms"]) -> "Forms":
        """The entries of all the parts, in one line."""
        matrix = sparse.vstack([part.matrix for part in parts], format="csr")
        return Forms(self, matrix, (matrix.shape[0],))

    @np.errstate(all="ignore")
    def apply(self, operation: Operation, *values: Any, is_inexact: bool = False) -> "Forms":
        """Entry by entry. Only what is neither constant nor known already gets a new variable."""
        arguments = self.broadcast(*values)
        varies = np.any([argument.varies for argument in arguments], axis=0)
        if operation.jumps_at_integers:  # as in x < inf, which holds at every state
            varies &= ~np.isinf(arguments[0].constants)
        constants = operation.value(*(argument.constants for argument in arguments))

        keys = np.zeros(len(varies), np.uint64)
        for argument in arguments:
            keys = _mixed(keys + argument.keys(is_inexact))
        rows = np.flatnonzero(varies)
        distinct, first, place = np.unique(keys[rows], return_index=True, return_inverse=True)
        known = self._numbers.setdefault(operation.name, {})
        numbers = np.array([known.get(key, 0) for key in distinct.tolist()], int)

        new = np.flatnonzero(numbers == 0)
        if len(new):
            new = new[np.argsort(first[new])]
            numbers[new] = self.width + np.arange(len(new))
            known.update(zip(distinct[new].tolist(), numbers[new].tolist(), strict=True))
            own = tuple(argument.matrix[rows[first[new]]] for argument in arguments)
            self._layers.append(Layer(operation, self.width, own))
            self.width += len(new)
            require_room(self.width)

        variables = np.zeros(len(varies), int)
        variables[rows] = numbers[place]
        factors = np.where(varies, 1.0, constants)
        return self.forms_of(variables).scaled(factors).reshaped(arguments[0].shape)

    def expression(self, outputs: "Forms") -> Expression:
        everything = Expression(self.inputs, self._layers, outputs.matrix)
        return everything.of(everything.outputs)


class Forms:
    """An array of any shape, with a row of `matrix` for each entry. It has NumPy's arithmetic."""

    __array_ufunc__ = None  # so that a NumPy array leaves its operators to ours

    def __init__(self, program: Program, matrix: sparse.csr_array, shape: tuple[int, ...]) -> None:
        self.program = program
        self.shape = tuple(shape)
        self.size = math.prod(shape)
        self._matrix = matrix

    @property
    def matrix(self) -> sparse.csr_array:
        return widened(self._matrix, self.program.width)

    @property
    def places(self) -> np.ndarray:
        """The row of each entry."""
        return np.arange(self.size).reshape(self.shape)

    @property
    def _rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.size), np.diff(self._matrix.indptr))

    @property
    def varies(self) -> np.ndarray:
        return np.bincount(self._rows[self._matrix.indices > 0], minlength=self.size) > 0

    @property
    def constants(self) -> np.ndarray:
        """The constant term of each entry."""
        own = self._matrix.indices == 0
        return np.bincount(self._rows[own], self._matrix.data[own], self.size).astype(float)

    def keys(self, is_inexact: bool = False) -> np.ndarray:
        """A hash of each entry."""
        bits = self._matrix.data.view(np.uint64)
        if is_inexact:
            bits = (bits + (np.uint64(1) << (_NOISY_BITS - np.uint64(1)))) >> _NOISY_BITS
        hashes = _mixed(bits + _mixed(self._matrix.indices.astype(np.uint64)))
        totals = np.concatenate([np.zeros(1, np.uint64), np.cumsum(hashes)])
        return np.diff(totals[self._matrix.indptr])

    def reshaped(self, shape: tuple[int, ...]) -> "Forms":
        return Forms(self.program, self._matrix, shape)

    def taken(self, places: np.ndarray) -> "Forms":
        """The entries in these rows."""
        require_room(places.size)
        require_room(int(np.diff(self._matrix.indptr)[places.ravel()].sum()) // 4)
        return Forms(self.program, self._matrix[places.ravel()], places.shape)

    def broadcast_to(self, shape: tuple[int, ...]) -> "Forms":
        return self if shape == self.shape else self.taken(np.broadcast_to(self.places, shape))

    def scaled(self, factors: np.ndarray) -> "Forms":
        """By one number for each row."""
        matrix = self._matrix.copy()
        with np.errstate(all="ignore"):
            matrix.data *= factors[self._rows]
        matrix.eliminate_zeros()
        return Forms(self.program, matrix, self.shape)

    def combined(self, weights: sparse.csr_array, shape: tuple[int, ...]) -> "Forms":
        """Each row of `weights` gives a sum of the entries."""
        sums = weights @ self._matrix
        slack = self.program.rounding * (abs(weights) @ abs(self._matrix))
        slack.data[slack.indices == 0] = 0.0  # a small difference of constants is meant
        cancels = (abs(sums) - slack) < 0
        if cancels.nnz:
            sums = sums - sums.multiply(cancels)
        sums.sort_indices()
        return Forms(self.program, sums, shape)

    def summed(self, groups: np.ndarray) -> "Forms":
        """`groups` holds rows, and its last axis is summed over."""
        count, length = math.prod(groups.shape[:-1]), groups.shape[-1]
        entries = np.ones(groups.size), groups.ravel(), length * np.arange(count + 1)
        return self.combined(sparse.csr_array(entries, (count, self.size)), groups.shape[:-1])

    def folded(self, groups: np.ndarray, pair: Callable[["Forms", "Forms"], "Forms"]) -> "Forms":
        """The same with another operation, on neighbouring pairs and then on pairs of those."""
        length = groups.shape[-1]
        if length == 1:
            return self.taken(groups[..., 0])
        if length % 2:
            return pair(self.folded(groups[..., :-1], pair), self.taken(groups[..., -1]))
        halved = pair(self.taken(groups[..., ::2]), self.taken(groups[..., 1::2]))
        return halved.folded(halved.places, pair)

    def where(self, keep: np.ndarray, other: "Forms") -> "Forms":
        """These entries where the constant `keep` holds, and elsewhere those of `other`."""
        places = np.where(keep.reshape(self.shape), self.places, self.size + self.places)
        return self.program.stacked([self, other]).taken(places)

    def __add__(self, other: Any) -> "Forms":
        one, two = self.program.broadcast(self, other)
        pairs = np.stack([one.places, one.size + one.places], axis=-1)
        return self.program.stacked([one, two]).summed(pairs)

    __radd__ = __add__

    def __neg__(self) -> "Forms":
        return Forms(self.program, -self._matrix, self.shape)

    def __sub__(self, other: Any) -> "Forms":
        return self + -self.program.lift(other)

    def __rsub__(self, other: Any) -> "Forms":
        return -self + other

    def _normalised(self) -> tuple["Forms", np.ndarray]:
        """With its largest coefficient taken out, so that multiples of a form are seen as such."""
        matrix, rows = self._matrix, self._rows
        order = np.lexsort((np.abs(matrix.data).astype(np.float32), matrix.indices > 0, rows))
        factors = np.ones(self.size)
        factors[rows[order]] = matrix.data[order]
        return self.scaled(1 / factors), factors

    @np.errstate(all="ignore")
    def __mul__(self, other: Any) -> "Forms":
        one, two = self.program.broadcast(self, other)
        if not two.varies.any():
            return one.scaled(two.constants)
        linear = one.where(one.varies, two).scaled(
            np.where(one.varies, two.constants, one.constants)
        )
        both = one.varies & two.varies
        if not both.any():
            return linear

        left, left_factors = one.scaled(1.0 * both)._normalised()
        right, right_factors = two.scaled(1.0 * both)._normalised()
        left_keys, right_keys = left.keys(True), right.keys(True)
        is_square, in_order = left_keys == right_keys, left_keys < right_keys
        squares = self.program.apply(
            operations.power(2.0), left.scaled(1.0 * is_square), is_inexact=True
        )
        products = self.program.apply(
            operations.PRODUCT,
            left.where(in_order, right).scaled(1.0 * ~is_square),
            right.where(in_order, left).scaled(1.0 * ~is_square),
            is_inexact=True,
        )
        nonlinear = squares.where(is_square, products).scaled(left_factors * right_factors)
        return nonlinear.where(both, linear)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Forms":
        return self * self.program.apply(operations.power(-1.0), other)


def _mixed(keys: np.ndarray) -> np.ndarray:
    """The output function of the SplitMix64 generator, which scatters nearby integers."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))

"""Sums of tables as matrix-product operators, `[channel, x, y, channel]` at each position.

The first channel is where no term has begun, and the last where one has ended.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ldstop_tf.processes.tables import UnsuitableError
from ldstop_tf.sampling.matrix_product.policy import POLICY

Factor = tuple[int, int, int]  # at this position, from this value to that one
String = tuple[Factor, ...]  # the identity elsewhere
Operator = list[np.ndarray]
_ROUNDING = 4 * np.finfo(float).eps


def strings(
    tables: Iterable[tuple[Sequence[int], Sequence[int], np.ndarray]],
) -> dict[String, float]:
    """The sum of (positions, shifts, table), in a basis where it is unique: no 0 to 0 factor."""
    total: dict[String, float] = defaultdict(float)
    for positions, shifts, table in tables:
        order, table = np.argsort(positions), np.array(table, float)
        for axis in np.flatnonzero(np.equal(shifts, 0)):
            along = np.moveaxis(table, axis, 0)
            along[1:] -= along[0]
        for index in np.argwhere(np.abs(table) > _ROUNDING * np.abs(table).max()).tolist():
            string = tuple(
                (positions[i], index[i], (index[i] + shifts[i]) % table.shape[i])
                for i in order
                if index[i] or shifts[i]
            )
            total[string] += table[tuple(index)]
    return dict(total)


def is_symmetric(total: dict[String, float]) -> bool:
    """Up to rounding."""
    slack = 1e-13 * max(map(abs, total.values()))
    return all(
        abs(value - total.get(tuple((at, y, x) for at, x, y in string), 0.0)) <= slack
        for string, value in total.items()
    )


def matrix_product(total: dict[String, float], size: int, values: int) -> Operator:
    """With the fewest channels, for coefficients of about 1 or less."""
    beginning: list[dict[String, float]] = [{} for _ in range(size)]
    for string, value in total.items():
        beginning[string[0][0] if string else 0][string] = value
    identity, operator = np.eye(values), []
    pending: dict[
        String, np.ndarray
    ] = {}  # what is left of a string, and its share of each channel
    channels = 0
    for position in range(size):
        shares = {string: np.append(0.0, share) for string, share in pending.items()}
        for string, value in beginning[position].items():
            shares.setdefault(string, np.zeros(channels + 1))[0] = value
        columns: dict[String, np.ndarray] = defaultdict(
            lambda rows=channels + 1: np.zeros((rows, values, values))  # type: ignore[misc]
        )
        for string, share in shares.items():
            if string and string[0][0] == position:
                columns[string[1:]][:, string[0][1], string[0][2]] += share
            else:
                columns[string] += share[:, None, None] * identity
        ended = columns.pop((), 0.0)
        going, pending = np.zeros((channels + 1, values, values, 0)), {}
        if columns:
            matrix = np.array(list(columns.values())).reshape(len(columns), -1)
            rest, sizes, made = np.linalg.svd(matrix, full_matrices=False)
            roots = np.sqrt(sizes[sizes > 1e-14])
            going = (made[: len(roots)].T * roots).reshape(channels + 1, values, values, len(roots))
            pending = dict(zip(columns, rest[:, : len(roots)] * roots, strict=True))
        tensor = np.zeros((channels + 2, values, values, going.shape[3] + 2))
        tensor[0, :, :, 0] = tensor[-1, :, :, -1] = identity
        tensor[:-1, :, :, 1:-1], tensor[:-1, :, :, -1] = going, ended
        operator.append(tensor)
        if (channels := going.shape[3]) > POLICY.most_channels:
            raise UnsuitableError("too many terms span one bond")
    return operator


def transposed(operator: Operator) -> Operator:
    return [tensor.transpose(0, 2, 1, 3) for tensor in operator]


def weighted_sum(terms: Sequence[tuple[float, Operator]]) -> Operator:
    """Of operators, each with a factor. They share the first and the last channel."""
    made = []
    for tensors in zip(*(operator for _, operator in terms), strict=True):
        values = tensors[0].shape[1]
        row_ends = np.cumsum([1, *(len(tensor) - 2 for tensor in tensors)])
        column_ends = np.cumsum([1, *(tensor.shape[3] - 2 for tensor in tensors)])
        total = np.zeros((row_ends[-1] + 1, values, values, column_ends[-1] + 1))
        for place, ((factor, _), tensor) in enumerate(zip(terms, tensors, strict=True)):
            rows = [0, *range(*row_ends[place : place + 2]), -1]
            columns = [0, *range(*column_ends[place : place + 2]), -1]
            shares = np.ones((len(rows), 1, 1, len(columns)))
            shares[0] = factor  # so each term gets it once, where it begins
            total[np.ix_(rows, range(values), range(values), columns)] += shares * tensor
        total[0, :, :, 0] = total[-1, :, :, -1] = np.eye(values)
        made.append(total)
    return made


def symmetric_part(operator: Operator) -> Operator:
    """Half the sum with its transpose."""
    return weighted_sum([(0.5, operator), (0.5, transposed(operator))])

"""Matrix-product states, `[bond, value, bond]` at each position: making and reading them."""

import numpy as np
from scipy import linalg

from ldstop_tf.processes.tables import UnsuitableError
from ldstop_tf.sampling.matrix_product.operators import Operator
from ldstop_tf.sampling.matrix_product.policy import POLICY
from ldstop_tf.sampling.matrix_product.sector import Sector

State = list[np.ndarray]
_BEAM, _SIGNS = 2048, 64


def mirrored(state: State) -> State:
    return [np.ascontiguousarray(tensor.T) for tensor in state[::-1]]


def blocks(labels: np.ndarray) -> list[tuple[int, np.ndarray | slice]]:
    """Each label but −1, with its places."""
    distinct = sorted(set(labels.tolist()))
    if len(distinct) == 1:
        return [(distinct[0], slice(None))]
    return [(label, np.flatnonzero(labels == label)) for label in distinct if label >= 0]


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The left vectors and the singular values."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)[:2]
    except np.linalg.LinAlgError:
        if not np.isfinite(matrix).all():
            raise UnsuitableError("the sweeps do not settle") from None
        return linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")[:2]


def leading(
    matrix: np.ndarray, labels: np.ndarray, least_weight: float, most: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Left singular vectors that each keep to one label; those labels; and the weight dropped."""
    parts = [(label, rows, *svd(matrix[rows])) for label, rows in blocks(labels)]
    weights = np.concatenate([part[3] for part in parts]) ** 2
    weights /= weights.sum()
    order = np.argsort(-weights, kind="stable")
    count = min(max(np.count_nonzero(weights > least_weight), 1), most)
    vectors, own, done = np.zeros((len(matrix), len(weights))), np.empty(len(weights), int), 0
    for label, rows, left, values in parts:
        columns, done = slice(done, done + len(values)), done + len(values)
        vectors[rows, columns], own[columns] = left, label
    return vectors[:, order[:count]], own[order[:count]], float(weights[order[count:]].sum())


def left_canonical(
    state: State, sector: Sector, least_weight: float, most: int
) -> tuple[State, list[np.ndarray]]:
    """The part within the sector, with orthonormal left halves; and their labels."""
    made, labels, carried = [], [np.zeros(1, int)], np.ones((1, 1))
    for tensor, ahead in zip(state, sector.ahead, strict=True):
        matrix = (carried @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])
        vectors, own, _ = leading(matrix, ahead[labels[-1]].ravel(), least_weight, most)
        carried = vectors.T @ matrix
        carried /= np.linalg.norm(carried)
        made.append(vectors.reshape(-1, tensor.shape[1], len(own)))
        labels.append(own)
    made[-1] = made[-1] * carried.item()
    return made, labels


def right_canonical(
    state: State, sector: Sector, least_weight: float, most: int
) -> tuple[State, list[np.ndarray]]:
    """The same from the other end, cut down by the true Schmidt values."""
    state = left_canonical(state, sector, POLICY.least_weight, 2**31)[0]  # else rounding grows
    state, labels = left_canonical(mirrored(state), sector.mirrored(), least_weight, most)
    return mirrored(state), labels[::-1]


def product(amplitudes: np.ndarray) -> State:
    """From `[positions, values]`."""
    return [row.reshape(1, -1, 1).astype(float) for row in amplitudes]


def spread_over(sector: Sector, logs: np.ndarray) -> State:
    """The product of exp `logs` on the sector alone, in a form that stays within range."""
    state, later = [], np.zeros(1)
    for table, row in zip(sector.ahead[::-1], logs[::-1], strict=True):
        squares, tensor = (
            np.append(later, -np.inf)[table] + 2 * row,
            np.zeros((*table.shape, len(later))),
        )
        later = np.logaddexp.reduce(squares, axis=1)
        np.put_along_axis(
            tensor, table[..., None], np.exp((squares - later[:, None]) / 2)[..., None], 2
        )
        state.append(tensor)
    return state[::-1]


def richest(sector: Sector, value: int) -> np.ndarray:
    """The state with the most of `value`, as far to the left as it goes."""
    scores, best = [], np.zeros(1)
    for table in sector.ahead[::-1]:
        scores.append(np.append(best, -np.inf)[table] + (np.arange(table.shape[1]) == value))
        best = scores[-1].max(axis=1)
    state, label = [], 0
    for table, score in zip(sector.ahead, scores[::-1], strict=True):
        state.append(value if score[label, value] == score[label].max() else score[label].argmax())
        label = table[label, state[-1]]
    return np.array(state)


def stillest(sector: Sector, generator: Operator) -> np.ndarray:
    """The state with the largest diagonal entry, by dynamic programming."""
    labels, channels, steps = np.zeros(1, int), np.eye(1, len(generator[0])), []
    for table, tensor in zip(sector.ahead, generator, strict=True):
        labels, values = table[labels].ravel(), table.shape[1]
        channels = np.einsum("na,axxb->nxb", channels, tensor).reshape(len(labels), -1)
        order = np.argsort(-channels[:, -1], kind="stable")
        order = order[labels[order] >= 0]
        futures = labels + channels[:, 1:-1] @ np.cos(np.arange(channels.shape[1] - 2)) / np.pi
        kept = order[np.sort(np.unique(futures[order].round(9), return_index=True)[1])][:_BEAM]
        labels, channels = labels[kept], channels[kept]
        steps.append(np.divmod(kept, values))
    state, place = [], 0
    for parents, chosen in steps[::-1]:
        state.append(chosen[place])
        place = parents[place]
    return np.array(state[::-1])


def halfway(left: np.ndarray, operator: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """`[bond × value, channel × bond]`, from a left environment `[bond, channel, bond]`."""
    bond, (_, values, after) = len(left), tensor.shape
    partial = left.reshape(-1, len(tensor)) @ tensor.reshape(len(tensor), -1)
    return (operator @ partial.reshape(bond, -1, after)).reshape(bond * values, -1)


def as_matrix(tensor: np.ndarray) -> np.ndarray:
    """An operator's tensor, as `halfway` takes it."""
    return tensor.transpose(1, 3, 0, 2).reshape(tensor.shape[1] * tensor.shape[3], -1)


def advanced(
    left: np.ndarray, bra: np.ndarray, operator: np.ndarray, ket: np.ndarray
) -> np.ndarray:
    """The left environment one position later."""
    moved = bra.reshape(-1, bra.shape[2]).T @ halfway(left, operator, ket)
    return moved.reshape(bra.shape[2], -1, ket.shape[2])


@np.errstate(all="ignore")
def mean(bra: State, operator: Operator, ket: State) -> float:
    """⟨bra|operator|ket⟩ / ⟨bra|ket⟩."""
    left = np.eye(1, len(operator[0])).reshape(1, -1, 1)
    for one, tensor, other in zip(bra, operator, ket, strict=True):
        left = advanced(left, one, as_matrix(tensor), other)
        left /= np.abs(left[:, 0]).max()
    return float(left[0, -1, 0] / left[0, 0, 0])


def residual(operator: Operator, state: State, value: float) -> float:
    """‖(operator − value) state‖², at norm 1. No choice of bonds hides anything from it."""
    gram = np.zeros((2, 1, 2, 1))
    gram[0, 0, 0, 0] = 1.0
    for tensor, ket in zip(operator, state, strict=True):
        tensor = tensor.copy()
        tensor[0, :, :, -1] -= value / len(state) * np.eye(ket.shape[1])
        half = np.tensordot(np.tensordot(gram, ket, (3, 0)), tensor, ((2, 3), (0, 2)))
        half = np.tensordot(half, tensor, ((0, 3), (0, 1)))  # [bond, bond', channel', y, channel]
        gram = np.tensordot(half, ket, ((0, 3), (0, 1))).transpose(2, 3, 1, 0)
    return float(gram[-1, 0, -1, 0])


def overlap(one: State, other: State) -> float:
    """|⟨one|other⟩|."""
    left = np.ones((1, 1))
    for bra, ket in zip(one, other, strict=True):
        left = np.tensordot(bra, np.tensordot(left, ket, 1), ((0, 1), (0, 1)))
    return abs(left.item())


@np.errstate(all="ignore")
def draw(bra: State, ket: State, count: int) -> tuple[np.ndarray, np.ndarray]:
    """States from the law bra × ket, and the exact mean at each position."""
    rights, random = [np.ones((1, 1))], np.random.RandomState(0)
    for one, other in zip(bra[::-1], ket[::-1], strict=True):
        right = np.tensordot(one @ rights[-1], other, ((1, 2), (1, 2)))
        rights.append(right / np.abs(right).max())
    sign = np.sign(rights.pop().item())
    states, means, rows = [], [], np.arange(count)
    left, above, below = np.ones((1, 1)), np.ones((count, 1)), np.ones((count, 1))
    for one, other, right in zip(bra, ket, rights[::-1], strict=True):
        carried = np.tensordot(left, other, 1)
        shares = np.sum((one @ right) * carried, axis=(0, 2))
        means.append(shares @ np.arange(len(shares)) / shares.sum())
        left = np.tensordot(one, carried, ((0, 1), (0, 1)))
        left /= np.abs(left).max()
        above, below = np.tensordot(above, one, 1), np.tensordot(below, other, 1)
        odds = np.maximum(sign * np.sum((above @ right) * below, axis=2), 0.0).cumsum(axis=1)
        states.append(np.sum(odds < odds[:, -1:] * random.uniform(size=(count, 1)), axis=1))
        above, below = (part[rows, states[-1]] for part in (above, below))
        above, below = (p / np.linalg.norm(p, axis=1, keepdims=True) for p in (above, below))
    return np.transpose(states), np.array(means)


def beside_node(state: State) -> np.ndarray | None:
    """A draw from the square of a right-canonical state, if both signs are common among them."""
    random, rows, drawn = np.random.RandomState(0), np.arange(_SIGNS), []
    partial = np.ones((_SIGNS, 1))
    for tensor in state:
        partial = np.tensordot(partial, tensor, 1)
        odds = np.sum(partial**2, axis=2).cumsum(axis=1)
        drawn.append(np.sum(odds < odds[:, -1:] * random.uniform(size=(_SIGNS, 1)), axis=1))
        partial = partial[rows, drawn[-1]]
        partial /= np.linalg.norm(partial, axis=1, keepdims=True)
    return np.transpose(drawn)[0] if abs(partial.mean()) < 0.85 else None

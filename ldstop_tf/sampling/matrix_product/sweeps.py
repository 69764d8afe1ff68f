"""Improving one eigenvector site by site: the density-matrix renormalisation group.

Each bond also gets a few spare directions, along which the operator leads out of the present
ones. So the bond dimension grows where it must, and no term is too long to be felt.
"""

import numpy as np

from ldstop_tf.sampling.matrix_product import krylov, states
from ldstop_tf.sampling.matrix_product.operators import Operator
from ldstop_tf.sampling.matrix_product.policy import POLICY
from ldstop_tf.sampling.matrix_product.sector import Sector
from ldstop_tf.sampling.matrix_product.states import State

_LEAST_SPARE, _SPARE_SHARE, _FAR_SHARE = 6, 0.25, 0.2
# Units of work: for a visit to a site, for a block of it, for a product, and for an operation.
_VISIT, _BLOCK, _PRODUCT, _OPERATION = 2e-4, 1e-4, 4e-5, 5e-11


class Sweeper:
    """Every pass goes from left to right, and then turns the chain round.

    Attributes:
        state: Of norm 1, and right-canonical between sweeps.
        value: The latest eigenvalue within the bonds.
        dropped: The weight cut off in the last sweep, summed over the bonds.
        is_capped: Whether the limit on the bond dimension did any of that.
    """

    def __init__(
        self, operator: Operator, sector: Sector, symmetric: bool, start: State, most_bond: int
    ) -> None:
        self.symmetric, self.work = symmetric, 0.0
        self.value, self.dropped, self.is_capped = np.nan, np.inf, False
        self._sectors = [sector, sector.mirrored()]
        turned = [tensor.transpose(3, 1, 2, 0) for tensor in operator[::-1]]
        self._operators = [[states.as_matrix(each) for each in way] for way in (operator, turned)]
        self.state, self._labels = states.right_canonical(
            start, sector, POLICY.least_weight, most_bond
        )
        sides = [np.eye(2)[1].reshape(1, 2, 1)]
        for tensor, matrix in zip(states.mirrored(self.state), self._operators[1], strict=True):
            sides.append(states.advanced(sides[-1], tensor, matrix, tensor))
        self._sides = [np.eye(2)[0].reshape(1, 2, 1), *sides[-2::-1]]

    def sweep(self, least_weight: float, most_bond: int, most_products: int) -> None:
        """There and back."""
        self.dropped, self.is_capped = 0.0, False
        for way in (0, 1):
            for position in range(len(self.state) - 1):
                self._visit(way, position, least_weight, most_bond, most_products)
            self.state = states.mirrored(self.state)
            self._labels.reverse()
            self._sides.reverse()
        self.dropped /= 2

    def _visit(
        self, way: int, position: int, least_weight: float, most_bond: int, most_products: int
    ) -> None:
        sector, operator = self._sectors[way], self._operators[way][position]
        left, right = self._sides[position : position + 2]
        shape, closing = self.state[position].shape, right.reshape(len(right), -1).T
        rows = sector.ahead[position][self._labels[position]].ravel()
        allowed = sector.joins[position + 1][rows][:, self._labels[position + 1]]
        allowed = (allowed & (rows >= 0)[:, None]).ravel()
        is_free = allowed.all()

        def apply(vector: np.ndarray) -> np.ndarray:
            image = (states.halfway(left, operator, vector.reshape(shape)) @ closing).ravel()
            return image if is_free else image * allowed

        start = self.state[position].ravel() * allowed
        vector, self.value, products = krylov.improve(apply, start, self.symmetric, most_products)
        matrix = vector.reshape(-1, shape[2])
        kept, labels, dropped = states.leading(matrix, rows, least_weight, most_bond)
        self.dropped += dropped
        self.is_capped |= len(labels) == most_bond and dropped > least_weight
        leads = states.halfway(left, operator, matrix.reshape(shape))
        residual = self._on_two_sites(way, position, leads, rows)
        spare, spare_labels = _spare([residual, leads], kept, labels, rows)
        tensor = np.hstack([kept, spare]).reshape(*shape[:2], -1)
        carried = np.zeros((tensor.shape[2], shape[2]))
        carried[: len(labels)] = kept.T @ matrix
        following = self.state[position + 1]
        following = (carried / np.linalg.norm(carried)) @ following.reshape(shape[2], -1)
        self.state[position : position + 2] = tensor, following.reshape(len(carried), shape[1], -1)
        self._labels[position + 1] = np.append(labels, spare_labels)
        self._sides[position + 1] = states.advanced(left, tensor, operator, tensor)
        blocks, size = len(set(labels.tolist())), 2 * vector.size * (left[0].size + right[0].size)
        self.work += _VISIT + _BLOCK * blocks + _PRODUCT * products
        self.work += _OPERATION * size * (products + 4 + 12 / blocks**2)

    def _on_two_sites(
        self, way: int, position: int, leads: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """The operator times the state, with this site and the next both left open."""
        sector, following = self._sectors[way], np.ascontiguousarray(self.state[position + 1].T)
        operator = self._operators[1 - way][-2 - position]
        closing = states.halfway(self._sides[position + 2], operator, following)
        columns = sector.behind[position + 1][self._labels[position + 2]].ravel()
        return (leads @ closing.T) * (sector.joins[position + 1][rows][:, columns] & (columns >= 0))


def _spare(
    guides: list[np.ndarray], kept: np.ndarray, labels: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The leading directions that are orthogonal to those kept, and their labels.

    The first guide says what is needed now. The second also sees terms that reach further.
    """
    rest = np.hstack(guides) * (rows >= 0)[:, None]
    rest -= kept @ (kept.T @ rest)
    near, far = rest[:, : guides[0].shape[1]], rest[:, guides[0].shape[1] :]
    near /= np.linalg.norm(near) + 1e-13
    far *= _FAR_SHARE / (np.linalg.norm(far) + 1e-13)
    weights, vectors, own = np.zeros(len(rows)), np.zeros((len(rows),) * 2), rows.copy()
    done = 0
    for label, places in states.blocks(rows):
        part = rest[places]
        if (room := len(part) - int(np.count_nonzero(labels == label))) > 0:
            sizes, directions = np.linalg.eigh(part @ part.T)
            columns, done = slice(done, done + room), done + room
            weights[columns], vectors[places, columns] = sizes[-room:], directions[:, -room:]
            own[columns] = label
    chosen = np.argsort(-weights, kind="stable")[
        : max(_LEAST_SPARE, int(_SPARE_SHARE * len(labels)))
    ]
    chosen = chosen[weights[chosen] > 1e-4 * (_FAR_SHARE / len(rows)) ** 2]
    spare = vectors[:, chosen]
    if np.abs(kept.T @ spare).max(initial=0.0) > 1e-14:
        for _ in range(2):
            spare -= kept @ (kept.T @ spare)
        try:  # Cholesky keeps the labels apart
            spare = spare @ np.linalg.inv(np.linalg.cholesky(spare.T @ spare)).T
        except np.linalg.LinAlgError:
            return spare[:, :0], labels[:0]
    return spare, own[chosen]

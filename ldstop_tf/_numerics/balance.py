"""The stationary law of a table whose moves obey detailed balance, with no linear solve."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

_ROUNDING = 1e-13  # of a sum along a path of the tree


class Balance(NamedTuple):
    """Under the potential V at k, the flux out of a state has the log weight `at(k) + 2 V`."""

    log_law: np.ndarray
    slope: np.ndarray

    def at(self, k: float) -> np.ndarray:
        return self.log_law + k * self.slope

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, matrix: sparse.csr_array, sources: np.ndarray, on_move: np.ndarray) -> Self | None:
        """None unless the log weights and the gains both sum alike either way round every loop."""
        if not matrix.has_canonical_format:
            return None
        size, targets = matrix.shape[0], matrix.indices
        parts = (part.astype(np.int32) for part in (np.arange(matrix.nnz), targets, matrix.indptr))
        turned = sparse.csr_array(tuple(parts), matrix.shape).tocsc()
        if not (
            np.array_equal(turned.indices, targets) and np.array_equal(turned.indptr, matrix.indptr)
        ):
            return None
        reached, parents = csgraph.breadth_first_order(matrix, 0)
        if len(reached) < size:
            return None
        in_tree = np.flatnonzero(parents[targets] == sources)
        parents[0], heights = 0, list[np.ndarray]()
        for values in (np.log(matrix.data), on_move):
            rises = values - values[turned.data]
            height, above = np.zeros(size), parents
            height[targets[in_tree]] = rises[in_tree]
            while above.any():  # each round doubles the length of the paths that are summed
                height, above = height + height[above], above[above]
            scale = np.abs(height).max() + np.abs(values).max() + (not heights)
            if not np.abs(height[targets] - height[sources] - rises).max() <= _ROUNDING * scale:
                return None
            heights.append(height)
        return cls(*heights)

"""What a lattice tells a control, and what a control tells a step that updates only nearby."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Geometry:
    """A lattice, with the symmetries that its process and observable share.

    Attributes:
        values: Sites hold 0 to `values − 1`.
        periodic: For each axis, whether moves or the observable reach round its ends.
        mirrors: The axes that may be reversed.
        swaps: The pairs of axes that may be exchanged, flattened.
    """

    values: int
    periodic: tuple[bool, ...]
    mirrors: tuple[int, ...] = ()
    swaps: tuple[int, ...] = ()

    @property
    def swapped(self) -> list[tuple[int, int]]:
        return list(zip(self.swaps[::2], self.swaps[1::2], strict=True))

    def representative(self, offsets: np.ndarray) -> np.ndarray:
        """For each of `[…, axes]` offsets, one that stands for all its symmetric images."""
        offsets = np.array(offsets)
        offsets[..., self.mirrors] = np.abs(offsets[..., self.mirrors])
        for one, other in self.swapped * 2:
            offsets[..., [one, other]] = np.sort(offsets[..., [one, other]], axis=-1)
        return offsets

    def shifted(self, shape: tuple[int, ...], offsets: np.ndarray) -> np.ndarray:
        """`[sites, offsets]`: the flat index of the site at each offset; past an end, `sites`."""
        places = np.indices(shape).reshape(len(shape), -1).T[:, None] + offsets
        inside = (((places >= 0) & (places < shape)) | self.periodic).all(axis=2)
        flat = np.ravel_multi_index(tuple(np.moveaxis(places, 2, 0)), shape, mode="wrap")
        return np.where(inside, flat, len(flat)).astype(np.int32)


class Windows(NamedTuple):
    """Σ_i tables[rows[i], code], where the code is Σ_j x[members[i, j]] × values^j."""

    members: np.ndarray
    rows: np.ndarray
    tables: np.ndarray


class LocalForm(NamedTuple):
    """V = ½ e·couplings·e + field·e + its windows, up to a constant.

    For each site in turn, e says whether it holds 1, 2, and so on. No site is coupled to itself.
    Only the numbers may depend on the weights, and not which sites are read.
    """

    couplings: sparse.csr_array
    field: np.ndarray
    windows: tuple[Windows, ...] = ()

    @classmethod
    def of_windows(cls, windows: Windows, sites: int, values: int) -> "LocalForm":
        size = sites * (values - 1)
        return cls(sparse.csr_array((size, size)), np.zeros(size), (windows,))

    @classmethod
    def total(cls, parts: "list[LocalForm | None]") -> "LocalForm | None":
        """The sum, or None if any part is."""
        known = [part for part in parts if part is not None]
        if len(known) < len(parts):
            return None
        return cls(
            sum((part.couplings for part in known[1:]), known[0].couplings),
            np.sum([part.field for part in known], axis=0),
            tuple(each for part in known for each in part.windows),
        )

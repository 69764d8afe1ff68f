"""Potentials for lattices whose sites take two values.

They share weights between sites, and between the two values, where the process and the
observable have that symmetry.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Self, Unpack

import numpy as np
import tensorflow as tf

from ldstop_tf.controls import lattice_terms, layers
from ldstop_tf.controls.base import InputShape, ModelOptions, Potential, serializable
from ldstop_tf.core.lattices import LocalForm
from ldstop_tf.core.policies import GAPS
from ldstop_tf.core.space import Space
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options

Window = int | Sequence[int] | None

MOST_FREE_PAIRS = 1200
MOST_DENSE_SITES = 512
MOST_SITES_WITH_TRIPLES = 128
MOST_SITES_WITH_WIDE_WINDOWS, MOST_CLUSTERS = 32, 400


class _SumOfTerms(Potential):
    kinds = ("local",)
    linear = True
    tolerated_gap = GAPS.many_body

    def _make_terms(self, space: Space) -> list[lattice_terms.Term]:
        raise NotImplementedError

    def build(self, input_shape: InputShape) -> None:
        if len(self.space.levels) != 2:
            raise InputError(
                f"{type(self).__name__} needs a lattice whose sites take two values. Use "
                "DeepLatticePotential, CountPotential or NeuralPotential."
            )
        self.terms = self._make_terms(
            dataclasses.replace(self.space, shape=self.space.shape or (1,))
        )
        self.footprint = sum(term.footprint for term in self.terms)

    def _spins(self, x: tf.Tensor) -> tf.Tensor:
        low, high = self.space.levels
        return (2 * tf.reshape(x, [-1, self.space.size]) - (low + high)) / (high - low)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return tf.add_n([term(self._spins(x)) for term in self.terms])

    def step_scales(self) -> np.ndarray:
        return np.ones(self.parameters)

    def resized(self, shape: tuple[int, ...]) -> Self:
        other = type(self).from_config(self.get_config())
        other.build_on(dataclasses.replace(self.space, shape=shape))
        return other

    def take_over(self, other: Self) -> None:
        for term, theirs in zip(self.terms, other.terms, strict=False):
            term.take_over(theirs)

    def local_form(self) -> LocalForm | None:
        if type(self).call is not _SumOfTerms.call:
            return None
        return LocalForm.total([term.local_form() for term in self.terms])

    def flip_differences(self, flips: np.ndarray) -> Callable[[tf.Tensor], tf.Tensor]:
        parts = [term.differences(flips) for term in self.terms]
        return lambda x: tf.add_n([part(self._spins(x)) for part in parts])


def _window(window: Window, space: Space, line: int, side: int) -> tuple[int, ...]:
    axes = len(space.shape)
    if window is None:
        window = line if axes == 1 else side
    sides = list(window) if isinstance(window, Iterable) and np.ndim(window) else [window] * axes
    if len(sides) != axes:
        raise InputError(f"window={window!r} must have one length for each of {axes} axes.")
    return tuple(options.count("window", length) for length in sides)


@serializable
class PairPotential(_SumOfTerms):
    """A field on each site and a coupling between each pair: it captures long-range order.

    Args:
        reach: Couple only sites up to this far apart, so that a step's cost is linear in the
            number of sites. None couples all pairs.
    """

    def __init__(self, reach: int | None = None, **kwargs: Unpack[ModelOptions]) -> None:
        super().__init__(**kwargs)
        self.reach = None if reach is None else options.count("reach", reach)

    def _make_terms(self, space: Space) -> list[lattice_terms.Term]:
        return [lattice_terms.Pairs(space, self.reach)]


@serializable
class PatternPotential(_SumOfTerms):
    """A free value for each pattern in a sliding window: it captures local constraints.

    Args:
        window: Its length along each axis; at most 12 sites in all. Default 4, or 2×2.
    """

    def __init__(self, window: Window = None, **kwargs: Unpack[ModelOptions]) -> None:
        super().__init__(**kwargs)
        self.window = window

    def _make_terms(self, space: Space) -> list[lattice_terms.Term]:
        return [lattice_terms.Clusters(space, _window(self.window, space, 4, 2))]


@serializable
class LatticePotential(_SumOfTerms):
    """Pairs and local patterns together. The default for lattices.

    On a ring of up to 128 sites that has no symmetry between the two values, it also couples each
    pair of neighbours to every third site.

    Args:
        reach: As in `PairPotential`. Left out, all pairs where that is affordable.
        window: As in `PatternPotential`. Left out, up to 8 sites on a short chain.
    """

    def __init__(
        self, reach: int | None = None, window: Window = None, **kwargs: Unpack[ModelOptions]
    ) -> None:
        super().__init__(**kwargs)
        self.reach = None if reach is None else options.count("reach", reach)
        self.window = window

    @property
    def has_all_pairs(self) -> bool:
        """Whether every two sites are coupled. It is known once the control is built."""
        return self.terms[0].dense

    def _make_terms(self, space: Space) -> list[lattice_terms.Term]:
        sites, reach = space.size, self.reach
        if reach is None and not space.translation and sites * (sites - 1) > 2 * MOST_FREE_PAIRS:
            partners = 2 * MOST_FREE_PAIRS / sites
            reach = max(1, int((partners + 1) ** (1 / len(space.shape)) - 1) // 2)
        elif reach is None and sites > MOST_DENSE_SITES:
            reach = 16 if len(space.shape) == 1 else 3
        clusters = MOST_CLUSTERS / (1 if space.translation else sites)
        widest = 8 if sites <= MOST_SITES_WITH_WIDE_WINDOWS else 4
        window = _window(self.window, space, int(np.clip(1 + np.log2(clusters), 4, widest)), 2)
        terms: list[lattice_terms.Term] = [lattice_terms.Pairs(space, reach)]
        terms.append(lattice_terms.Clusters(space, window, 3))
        on_ring = len(space.shape) == 1 and space.translation and not space.inversion
        if on_ring and reach is None and 8 <= sites <= MOST_SITES_WITH_TRIPLES:
            terms.append(lattice_terms.Triples(space))
        return terms


@serializable
class ConvPotential(_SumOfTerms):
    """A convolutional network summed over the sites: a wide window with few weights.

    It is evaluated once on each possible pattern, so a step costs the same as with a table.

    Args:
        hidden: The channels of the convolution, then of each site-wise layer.
        window: The convolution's length along each axis. Default 7, or 3×3.
    """

    linear = False

    def __init__(
        self, hidden: Sequence[int] = (8, 8), window: Window = None, **kwargs: Unpack[ModelOptions]
    ) -> None:
        super().__init__(**kwargs)
        self.hidden = layers.widths(hidden)
        self.window = window

    def _make_terms(self, space: Space) -> list[lattice_terms.Term]:
        window = _window(self.window, space, 7, 3)
        return [lattice_terms.Convolution(space, window, self.hidden, self.random())]

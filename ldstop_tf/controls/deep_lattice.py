"""A deep convolutional potential for lattices, on top of pair terms and small tables."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, Unpack

import keras
import numpy as np
import tensorflow as tf

from ldstop_tf.controls import layers, site_terms
from ldstop_tf.controls.base import InputShape, ModelOptions, Potential, lost_symmetry, serializable
from ldstop_tf.controls.site_terms import Differences, Moved, marks
from ldstop_tf.core.lattices import Geometry, LocalForm
from ldstop_tf.core.policies import GAPS
from ldstop_tf.core.space import Changes, Space
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options

_MOST_PAIR_WEIGHTS, _MOST_SITES_ALL_PAIRED, _FAR_REACH = 600, 512, {1: 16, 2: 3, 3: 2}


class _Cone(NamedTuple):
    """The sites of one layer that each move changes, and how they hear of the layer before."""

    sites: np.ndarray  # `[moves, size]`, filled up with the site past the end
    kinds: np.ndarray  # `[moves]`
    hearing: np.ndarray  # `[kinds, size, size before × orbits]`


class _Network(keras.Layer):
    """Each layer hears from the 3^d sites around, alike from those that a symmetry exchanges.

    V is a weighted sum over all sites, layers and channels. Past an open end all is zero.
    """

    def __init__(
        self, space: Space, geometry: Geometry, depth: int, width: int, random: np.random.Generator
    ) -> None:
        super().__init__(dtype=space.precision)
        self.values, self.sites, self.is_even = geometry.values, space.size, space.inversion
        offsets = site_terms.offsets_within(np.minimum(np.array(space.shape) - 1, 1))
        orbits = np.unique(geometry.representative(offsets), False, True, axis=0)[1].ravel()
        self.around, self.shares = geometry.shifted(space.shape, offsets), np.eye(orbits.max() + 1)
        self.shares = self.shares[orbits] / np.sqrt(np.bincount(orbits))  # `[offsets, orbits]`
        self.kernels, self.biases = [], []
        for place, inputs in enumerate([self.values - 1, *[width] * (depth - 1)]):
            shape = self.shares.shape[1] * inputs, width
            kernel = random.normal(size=shape) / math.sqrt(shape[0])
            self.kernels.append(layers.weight(self, f"kernel_{place}", kernel))
            self.biases.append(layers.weight(self, f"bias_{place}", random.uniform(-1, 1, width)))
        self.heights = layers.weight(self, "heights", np.zeros((depth, width)))
        self.footprint = depth * self.around.size * width
        cones = sum(min((2 * n + 2) ** len(space.shape), self.sites) for n in range(1, depth + 1))
        self.footprint_of_differences = 6 * self.sites * cones * width
        self.built = True

    def _active(self, place: int, field: tf.Tensor) -> tf.Tensor:
        """A smooth ramp. Where the two values are alike, the first layer's is even."""
        if self.is_even and not place:
            return tf.sqrt(1 + tf.square(self.biases[0]) + field * field) - 1.5
        field += self.biases[place]
        return (tf.sqrt(1 + field * field) + field) / 2 - 0.5

    def _fields(self, x: tf.Tensor) -> list[tf.Tensor]:
        """What each layer hears, `[sites, batch, channels]`."""
        heard, fields = marks(tf.transpose(x), self.values, self.compute_dtype), []
        for place, kernel in enumerate(self.kernels):
            padded = _past_end(heard)
            parts = [
                tf.add_n([tf.gather(padded, sites) for sites in self.around.T[own > 0]]) * own.max()
                for own in self.shares.T
            ]
            fields.append(tf.tensordot(tf.concat(parts, axis=2), kernel, 1))
            heard = self._active(place, fields[-1])
        return fields

    def call(self, x: tf.Tensor) -> tf.Tensor:
        found = [self._active(place, field) for place, field in enumerate(self._fields(x))]
        return tf.reduce_sum(tf.stack(found, axis=2) * self.heights, axis=[0, 2, 3])

    def _cone(self, changed: np.ndarray) -> _Cone:
        around = np.vstack([self.around, np.full(self.around.shape[1], self.sites)])
        found = [dict.fromkeys(around[own].ravel().tolist()) for own in changed]
        lists = [[site for site in own if site < self.sites] for own in found]
        size = max(map(len, lists))
        sites = np.array([own + [self.sites] * (size - len(own)) for own in lists], np.int32)
        known: dict[bytes, tuple[int, np.ndarray]] = {}
        kinds = []
        for own, before in zip(sites, changed, strict=True):
            hears = (around[own][:, None] == before[:, None]) & (before < self.sites)[:, None]
            if hears.tobytes() not in known:
                known[hears.tobytes()] = len(known), (hears @ self.shares).reshape(size, -1)
            kinds.append(known[hears.tobytes()][0])
        return _Cone(sites, np.array(kinds), np.array([each for _, each in known.values()]))

    def differences(self, changes: Changes) -> Differences:
        """A move changes each layer only within a cone that widens by a site a layer."""
        changed, cones = np.where(changes.sites < 0, self.sites, changes.sites), []
        for _ in self.kernels:
            cones.append(self._cone(changed))
            changed = cones[-1].sites
        orbits, dtype, moves = self.shares.shape[1], self.compute_dtype, len(changed)

        def evaluate(moved: Moved) -> tf.Tensor:
            change = marks(moved.after, self.values, dtype) - marks(
                moved.before, self.values, dtype
            )
            change, total = tf.transpose(change, [1, 2, 0, 3]), 0.0  # `[moves, size, batch, …]`
            for place, (cone, field) in enumerate(zip(cones, self._fields(moved.x), strict=True)):
                width, size = field.shape[-1], cone.sites.shape[1]
                kernels = tf.split(self.kernels[place], orbits)
                said = tf.stack([tf.tensordot(change, each, 1) for each in kernels], axis=2)
                hearing = tf.gather(tf.constant(cone.hearing, dtype), cone.kinds)
                heard = tf.matmul(hearing, tf.reshape(said, [moves, hearing.shape[2], -1]))
                field = _past_end(field)
                before = tf.gather(self._active(place, field), cone.sites)
                field = tf.gather(field, cone.sites) + tf.reshape(heard, [moves, size, -1, width])
                change = self._active(place, field) - before
                total += tf.reduce_sum(tf.tensordot(change, self.heights[place], 1), axis=1)
            return tf.transpose(total)

        return evaluate

    def local_form(self) -> None:
        return None

    def take_over(self, other: "_Network") -> None:
        if [w.shape for w in self.weights] == [w.shape for w in other.weights]:
            self.set_weights(other.get_weights())


def _past_end(values: tf.Tensor) -> tf.Tensor:
    return tf.pad(values, [[0, 1], [0, 0], [0, 0]])


@serializable
class DeepLatticePotential(Potential):
    """For a `LatticeProcess` or `SpinFlips`: pairs, small tables, and a deep network on top.

    Sites may take any number of values, and the lattice may be open or periodic. Weights are shared
    between sites, and between the images under the mirrors and swaps of axes that leave the
    problem unchanged. So those of a small lattice can start a larger one.

    Args:
        depth: The number of convolutions, each three sites wide. With 0 it is linear in its weights
            and takes the fast step; otherwise a step costs hundreds of times more.
        channels: In each layer.
        reach: Of the pair terms, along each axis. Left out, all pairs where that is affordable.
    """

    kinds = ("local",)
    tolerated_gap = GAPS.many_body
    geometry: Geometry

    def __init__(
        self,
        depth: int = 2,
        channels: int = 8,
        reach: int | None = None,
        **kwargs: Unpack[ModelOptions],
    ) -> None:
        super().__init__(**kwargs)
        self.depth = options.count("depth", depth, least=0)
        self.channels = options.count("channels", channels)
        self.reach = None if reach is None else options.count("reach", reach)
        self.linear = not depth

    def lay_out(self, geometry: Geometry) -> None:
        """Learn the lattice's values, ends and symmetries."""
        self.geometry = getattr(self, "geometry", geometry)
        if self.geometry != geometry:
            raise InputError(
                "This DeepLatticePotential was built for a lattice with other values, ends or "
                "symmetries. Make a new one."
            )

    def build(self, input_shape: InputShape) -> None:
        if not hasattr(self, "geometry"):
            raise InputError(
                "DeepLatticePotential is for a LatticeProcess or SpinFlips. For other rules use "
                "LatticePotential or CountPotential."
            )
        space, geometry = self.space, self.geometry
        tables = [
            (window, site_terms.by_ends(space, geometry, window))
            for window in site_terms.windows_for(space, geometry)
        ]
        if not (space.translation or space.inversion):
            tables.append(((1,) * len(space.shape), site_terms.by_place(space, geometry)))
        self.terms = [site_terms.SharedTable(space, geometry, *table) for table in tables]
        if space.size > 1:
            self.terms.append(site_terms.SharedPairs(space, geometry, self.reach or self._reach()))
        if self.depth:
            network = _Network(space, geometry, self.depth, self.channels, self.random())
            self.terms.append(network)
            self.footprint_of_differences = network.footprint_of_differences
        self.footprint = sum(term.footprint for term in self.terms)

    def _reach(self) -> int:
        space, geometry = self.space, self.geometry
        furthest = site_terms.furthest(space, geometry)
        longest = int(furthest.max())
        if space.size > _MOST_SITES_ALL_PAIRED:
            longest = _FAR_REACH[int(np.count_nonzero(furthest))]

        def fits(reach: int) -> bool:
            offsets = site_terms.offsets_within(np.minimum(reach, furthest))
            classes = len(np.unique(geometry.representative(offsets), axis=0))
            return classes * (geometry.values - 1) ** 2 <= _MOST_PAIR_WEIGHTS

        return max(itertools.takewhile(fits, range(1, longest + 1)), default=1)

    def _held(self, x: tf.Tensor) -> tf.Tensor:
        flat = tf.reshape(x, [-1, self.space.size])
        return tf.cast(tf.clip_by_value(flat, 0, self.geometry.values - 1), tf.int32)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return tf.add_n([term(self._held(x)) for term in self.terms])

    def step_scales(self) -> np.ndarray:
        return np.ones(self.parameters)

    def differences(self, changes: Changes) -> Callable[[tf.Tensor], tf.Tensor] | None:
        if type(self).call is not DeepLatticePotential.call:
            return None
        parts = [term.differences(changes) for term in self.terms]

        def evaluate(x: tf.Tensor) -> tf.Tensor:
            moved = Moved.by(changes, self._held(x))
            return tf.add_n([part(moved) for part in parts])

        return evaluate

    def local_form(self) -> LocalForm | None:
        if self.depth or type(self).call is not DeepLatticePotential.call:
            return None
        return LocalForm.total([term.local_form() for term in self.terms])

    def resized(self, shape: tuple[int, ...]) -> Self:
        other = type(self).from_config(self.get_config())
        other.lay_out(self.geometry)
        other.build_on(dataclasses.replace(self.space, shape=shape))
        return other

    def take_over(self, other: Self) -> None:
        for term, theirs in zip(self.terms, other.terms, strict=False):
            if type(term) is type(theirs):
                term.take_over(theirs)

    def _misfit(self, built: Space, space: Space) -> str:
        return lost_symmetry(built, space)

    def get_build_config(self) -> dict[str, object] | None:
        config = super().get_build_config()
        return config and config | {"geometry": dataclasses.asdict(self.geometry)}

    def build_from_config(self, config: dict[str, Any]) -> None:
        self.lay_out(Geometry(**layers.revived(config["geometry"])))
        super().build_from_config(config)

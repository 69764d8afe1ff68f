"""A potential for identical particles, in which each hears from its neighbours."""

import dataclasses
import itertools
import math
from typing import Any, Unpack

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import jets
from ldstop_tf._backend.jets import Jet
from ldstop_tf._backend.neighbours import Neighbours
from ldstop_tf.controls import layers
from ldstop_tf.controls.base import InputShape, ModelOptions, Potential, serializable
from ldstop_tf.controls.particles import cosine_and_sine
from ldstop_tf.core.arrangement import Arrangement
from ldstop_tf.core.policies import GAPS
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options

_MOST_ALL_PAIRS = 64  # particles; more hear only from near ones, if the force has a cutoff
_FURTHER = 1.5  # spacings, by which they then hear beyond it
_MODES, _PLACES = 3, np.linspace(-2, 2, 5)  # of one particle's terms: in a box, and in a trap
_ANGULAR = 8  # terms of a pair of active particles

# Directions of a jet: "x" and an axis, "own" and "other" and an entry of a heading.
_Noise = tuple[tf.Tensor, tf.Tensor] | None  # of a position and of a heading


@serializable
class MessagePotential(Potential):
    """For `ld.models.Particles`: terms for each particle and each pair, and channels on top.

    In each channel a particle adds up messages from its neighbours, and V gains a nonlinear
    function of that sum. So it can tell a jam from a collision. Relabelling the particles changes
    nothing, and with a finite reach its derivatives take a time linear in their number.

    Args:
        channels: With 0 it is linear in its weights, and far cheaper to train.
        reach: How far a message goes. Left out: half the box, or everywhere in a trap; and for
            more than 64 particles whose force has a cutoff, a little beyond that.
        radial: The number of smooth steps, evenly spread in the logarithm of the distance.
    """

    kinds = ("continuous",)
    tolerated_gap = GAPS.many_body
    arrangement: Arrangement

    def __init__(
        self,
        channels: int = 8,
        reach: float | None = None,
        radial: int = 6,
        **kwargs: Unpack[ModelOptions],
    ) -> None:
        super().__init__(**kwargs)
        self.channels = options.count("channels", channels, least=0)
        self.reach = None if reach is None else options.positive("reach", reach)
        self.radial = options.count("radial", radial, least=2)
        self.linear = not channels

    def arrange(self, arrangement: Arrangement) -> None:
        """Learn the particles' layout and lengths. Those of the first process are kept."""
        old = vars(self).setdefault("arrangement", arrangement)
        if (old.box, old.count, old.width) != (
            arrangement.box,
            arrangement.count,
            arrangement.width,
        ):
            raise InputError("This MessagePotential was built for other particles. Make a new one.")

    def build(self, input_shape: InputShape) -> None:
        if not hasattr(self, "arrangement"):
            raise InputError(
                "MessagePotential is for ld.models.Particles. Use NeuralPotential for other "
                "diffusions."
            )
        given, reach = self.arrangement, self.reach
        if reach is None and given.cutoff and given.count > _MOST_ALL_PAIRS:
            reach = given.cutoff + _FURTHER * given.spacing
        self.neighbours = Neighbours(
            given.count, given.box, min(reach or np.inf, given.half_box), given.density
        )
        # It keeps the logarithm of the distance smooth where particles can pass through each other.
        self._softness = given.wall / 8 or given.core or given.spacing / 2
        self._far = min(self.neighbours.reach, 3 * max(given.extent) + given.spacing)
        near = min(max(given.core, self._softness), self._far / 2)
        self._knots = np.linspace(np.log(near / self._far), 0, self.radial)
        random, rows = self.random(), 1 + self.channels
        own = len(
            self._own_terms(*self._particles(tf.ones([1, self.space.size], self.dtype), None))
        )
        pair = random.normal(size=(_ANGULAR if given.is_active else 1, rows, self.radial + 2))
        pair[:, 0] = 0.0
        self.pair = layers.weight(self, "pair", pair / math.sqrt(pair[:, 0].size))
        self.single = layers.weight(self, "single", np.zeros((rows, own)))
        if self.channels:
            self.bias = layers.weight(self, "bias", random.uniform(-1, 1, (self.channels, 1, 1)))
            self.heights = layers.weight(self, "heights", np.zeros((self.channels, 1, 1)))
            # Rows: the mean of each channel's sum, and one over its spread; 0 until they are known.
            start = np.zeros((2, self.channels, 1, 1))
            self.units = layers.weight(self, "units", start, trainable=False)
        self.footprint = given.count * self.neighbours.slots * (self.radial + len(pair) * rows)

    def adapt(self, states: np.ndarray, diffusivity: np.ndarray) -> None:
        if self.channels and not self.units.numpy().any():
            some = tf.constant(states[: max(1, 2**22 // self.footprint)], self.compute_dtype)
            sums = self._sums(some, None)[0].value.numpy()[1:]
            mean, spread = sums.mean((1, 2), keepdims=True), sums.std((1, 2), keepdims=True)
            self.units.assign(np.stack([mean, 1 / np.where(spread > 0, spread, 1.0)]))

    def _particles(self, x: tf.Tensor, noise: _Noise) -> tuple[list[Jet], list[Jet]]:
        """Each particle's position and heading, by axis."""
        given = self.arrangement
        ways = [f"x{i}" if i < given.dimensions else f"own{i}" for i in range(given.width)]
        entries = [
            Jet(x[:, i :: given.width], noise and {way: noise[i >= given.dimensions]})
            for i, way in enumerate(ways)
        ]
        position, heading = entries[: given.dimensions], entries[given.dimensions :]
        if len(heading) == 1:
            return position, _wave(heading[0])[: given.dimensions]
        return position, [part * jets.dot(heading, heading).inverse_root() for part in heading]

    def _own_terms(self, position: list[Jet], heading: list[Jet]) -> list[Jet]:
        given, terms, trapped = self.arrangement, [*heading], []
        for axis, along in enumerate(position):
            if side := given.box[axis]:
                found = [
                    part
                    for n in range(_MODES)
                    for part in _wave(along * (2 * np.pi * (n + 1) / side))
                ]
            else:
                trapped.append(y := (along + -given.centre[axis]) * (1 / given.extent[axis]))
                found = [y, *((y + place).step() for place in _PLACES.tolist())]
            terms += [
                *found,
                *(term * facing for term in found for facing in heading[axis : axis + 1]),
            ]
        terms += [a * b for a, b in itertools.combinations_with_replacement(trapped, 2)]
        if len(trapped) > 1:
            radius = jets.dot(trapped, trapped) * (1 / len(trapped))
            terms += [(radius + -place).step() for place in (0.0, 1.0, 2.0, 3.0)]
        return terms

    def _radial_terms(self, square: Jet) -> Jet:
        """`[terms, …]`, of the square of the distance."""
        soft = square + self._softness**2
        inverse, width = 0.5 / soft.value, float(self._knots[1] - self._knots[0])
        log = soft.through(0.5 * tf.math.log(soft.value / self._far**2), inverse, -2 * inverse**2)
        terms = [log, *(((log + -knot) * (1 / width)).step() for knot in self._knots.tolist())]
        if np.isinf(self.neighbours.reach):
            return jets.stacked([*terms, square * self._far**-2])
        inside = square * -(self.neighbours.reach**-2) + 1.0
        fade = inside * inside * inside  # so V has two derivatives at the reach
        return jets.stacked([*(term * fade for term in terms), fade])

    def _sums(self, x: tf.Tensor, noise: _Noise) -> tuple[Jet, tf.Tensor]:
        """`[1 + channels, batch, particles]`, with the slopes along each particle's own entries.

        The second is the sum of the squared slopes along those of all other particles.
        """
        position, heading = self._particles(x, noise)
        partners = self.neighbours([along.value for along in position])
        # A separation feels the noise of both particles.
        apart = [
            Jet(part, noise and {f"x{axis}": -math.sqrt(2) * noise[0]})
            for axis, part in enumerate(partners.apart)
        ]
        one = tf.ones([], x.dtype)
        radial = self._radial_terms(Jet(partners.square, noise and {"square": one}))
        radial, square = radial.linear(lambda part: part * partners.counts), jets.dot(apart, apart)
        weights, messages = tf.convert_to_tensor(self.pair), []
        for place, angular in enumerate(self._angular(apart, heading, partners.of)):
            mixed = radial.linear(lambda part, w=weights[place]: tf.tensordot(w, part, 1))  # type: ignore[misc]
            messages.append(
                square.through(mixed.value, mixed.slopes.get("square"), mixed.bend) * angular
            )
        message = jets.total(messages)
        heard, elsewhere = message.linear(lambda part: tf.reduce_sum(part, -1)), 0 * one
        for way, slope in message.slopes.items():
            share = 0.5 if way.startswith("x") else float(way.startswith("other"))
            elsewhere += share * tf.reduce_sum(slope * slope, -1)
            heard.slopes[way] *= math.sqrt(1 - share)
        own = jets.stacked(self._own_terms(position, heading))
        return heard + own.linear(lambda part: tf.tensordot(self.single, part, 1)), elsewhere

    def _angular(self, apart: list[Jet], heading: list[Jet], of: Any) -> list[Jet | float]:
        if not heading:
            return [1.0]
        own = [part.linear(lambda values: values[:, :, None]) for part in heading]
        other = [part.linear(of) for part in heading]
        for part in other:
            part.slopes = {way.replace("own", "other"): s for way, s in part.slopes.items()}
        unit = (jets.dot(apart, apart) + self.arrangement.spacing**2 / 4).inverse_root()
        a, b, c = jets.dot(own, apart) * unit, jets.dot(other, apart) * unit, jets.dot(own, other)
        return [1.0, a, b, c, a * b, a * a, b * b, c * a]

    def _energies(self, x: tf.Tensor, noise: _Noise) -> Jet:
        """Each particle's part of V. Its slopes are not whole, and its bend is."""
        sums, elsewhere = self._sums(x, noise)
        plain = sums.linear(lambda part: part[0])
        if not self.channels:
            return plain
        units = tf.convert_to_tensor(self.units)
        scale = tf.where(units[1] > 0, units[1], tf.ones_like(units[1]))
        z = sums.linear(lambda part: part[1:] * scale) + Jet(self.bias - units[0] * scale)
        root = tf.math.rsqrt(1 + z.value * z.value)
        ramp = z.through((z.value + 1 / root) / 2, (1 + z.value * root) / 2, root**3 / 2)
        if noise:
            ramp.bend += root**3 / 2 * elsewhere[1:] * scale * scale
        return plain + ramp.linear(lambda part: tf.reduce_sum(part * self.heights, 0))

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(self._energies(x, None).value, axis=1)

    def curvature(self, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """In one forward pass."""
        if type(self).call is not MessagePotential.call:
            return super().curvature(x, noise)
        return tf.reduce_sum(self._energies(x, (noise[0], noise[-1])).bend, axis=1)

    def get_build_config(self) -> dict[str, object] | None:
        config = super().get_build_config()
        return config and config | {"arrangement": dataclasses.asdict(self.arrangement)}

    def build_from_config(self, config: dict[str, Any]) -> None:
        self.arrange(Arrangement(**layers.revived(config["arrangement"])))
        super().build_from_config(config)


def _wave(angle: Jet) -> list[Jet]:
    cos, sin = cosine_and_sine(angle.value)
    return [angle.through(cos, -sin, -cos), angle.through(sin, cos, -sin)]

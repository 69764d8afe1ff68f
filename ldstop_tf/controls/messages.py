"""A potential for identical particles, in which each hears from its neighbours."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple, Unpack

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import jets
from ldstop_tf._backend.jets import Jet
from ldstop_tf._backend.neighbours import Neighbours, over_partners
from ldstop_tf.controls import layers
from ldstop_tf.controls.base import InputShape, ModelOptions, Potential, serializable
from ldstop_tf.core.arrangement import Arrangement
from ldstop_tf.core.policies import GAPS
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options

_MOST_ALL_PAIRS = 64  # particles; more hear only from near ones, if the force has a cutoff
_FURTHER = 1.5  # spacings, by which they then hear beyond it
_MODES, _PLACES = (
    np.arange(1, 4),
    np.linspace(-2, 2, 5),
)  # of one particle's terms: in a box, and in a trap
_ANGULAR = (8, 6)  # terms of a pair of active particles, and those that a swap leaves alone

# Directions of a jet: "x" and an axis, "own" and "other" and an entry of a heading.
_Noise = tuple[tf.Tensor, tf.Tensor] | None  # of a position and of a heading


class _Sums(NamedTuple):
    """Each `[1 + channels, batch, particles]`. The first row enters V as it is."""

    heard: Jet
    own: Jet
    elsewhere: tf.Tensor  # the sum of the squared slopes along all other particles' entries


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
        old = self.arrangement = getattr(self, "arrangement", arrangement)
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
        self._ways = tuple(
            f"{'x' if i < given.dimensions else 'own'}{i}" for i in range(given.width)
        )
        random, rows = self.random(), 1 + self.channels
        example = self._particles(tf.ones([1, self.space.size], self.dtype), None)
        own = len(self._own_terms(*example).value)
        pair = random.normal(
            size=(_ANGULAR[self.linear] if given.is_active else 1, rows, self.radial + 2)
        )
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
            sums = self._sums(some, None).heard.value.numpy()[1:]
            mean, spread = sums.mean((1, 2), keepdims=True), sums.std((1, 2), keepdims=True)
            self.units.assign(np.stack([mean, 1 / np.where(spread > 0, spread, 1.0)]))

    def _particles(self, x: tf.Tensor, noise: _Noise) -> tuple[list[Jet], list[Jet]]:
        """Each particle's position and heading, by axis."""
        given = self.arrangement
        entries = [
            Jet(x[:, i :: given.width], noise and {way: noise[i >= given.dimensions]})
            for i, way in enumerate(self._ways)
        ]
        position, heading = entries[: given.dimensions], entries[given.dimensions :]
        if len(heading) == 1:
            return position, _wave(heading[0])[: given.dimensions]
        return position, [part * jets.dot(heading, heading).inverse_root() for part in heading]

    def _own_terms(self, position: list[Jet], heading: list[Jet]) -> Jet:
        """`[terms, batch, particles]`. A free cloud has none of its place, or it could be held."""
        given, trapped = self.arrangement, []
        position, heading = ([_row(part) for part in each] for each in (position, heading))
        terms = [position[0] * 0.0, *heading]
        for axis, along in enumerate(position):
            if side := given.box[axis]:
                found = jets.joined(_wave(along * _column(2 * np.pi * _MODES / side)))
            elif given.is_trapped:
                trapped.append(y := (along + -given.centre[axis]) * (1 / given.extent[axis]))
                found = jets.joined([y, (y + _column(_PLACES)).step()])
            else:
                continue
            terms += [found, *(found * facing for facing in heading[axis : axis + 1])]
        for each in (trapped, heading):
            terms += [a * b for a, b in itertools.combinations_with_replacement(each, 2)]
        if len(trapped) > 1:
            radius = jets.dot(trapped, trapped) * (1 / len(trapped))
            terms.append((radius + _column(-2 - _PLACES)).step())
        return jets.joined(terms)

    def _radial_terms(self, square: Jet) -> Jet:
        """`[terms, batch, particles, slots]`, of the square of the distance."""
        square = _row(square)
        soft = square + self._softness**2
        inverse, width = 0.5 / soft.value, float(self._knots[1] - self._knots[0])
        log = soft.through(0.5 * tf.math.log(soft.value / self._far**2), inverse, -2 * inverse**2)
        terms = [log, ((log + -_column(self._knots)[..., None]) * (1 / width)).step()]
        if np.isinf(self.neighbours.reach):
            return jets.joined([*terms, square * self._far**-2])
        inside = square * -(self.neighbours.reach**-2) + 1.0
        fade = inside * inside * inside  # so V has two derivatives at the reach
        return jets.joined([*(term * fade for term in terms), fade])

    def _sums(self, x: tf.Tensor, noise: _Noise) -> _Sums:
        """Slopes are along each particle's own entries."""
        position, heading = self._particles(x, noise)
        partners = self.neighbours([along.value for along in position])
        # A separation feels the noise of both particles.
        apart = [
            Jet(part, noise and {f"x{axis}": -math.sqrt(2) * noise[0]})
            for axis, part in enumerate(partners.apart)
        ]
        one = tf.ones([], x.dtype)
        radial = self._radial_terms(Jet(partners.square, noise and {"square": one}))
        square = jets.dot(apart, apart)
        messages, angulars = [], self._angular(apart, heading, partners.of)
        for weights, angular in zip(tf.unstack(self.pair), angulars, strict=True):
            mixed = _mixed(weights, radial) * Jet(partners.counts)
            messages.append(
                square.through(mixed.value, mixed.slopes.get("square"), mixed.bend) * angular
            )
        message = jets.total(messages)
        heard, elsewhere = message.linear(over_partners), 0 * one
        for way, slope in message.slopes.items():
            share = 0.5 if way.startswith("x") else float(way.startswith("other"))
            elsewhere += share * over_partners(slope * slope)
            heard.slopes[way] *= math.sqrt(1 - share)
        return _Sums(heard, _mixed(self.single, self._own_terms(position, heading)), elsewhere)

    def _angular(self, apart: list[Jet], heading: list[Jet], of: Any) -> list[Jet | float]:
        if not heading:
            return [1.0]
        own = [part.linear(lambda values: values[:, :, None]) for part in heading]
        other = [part.linear(of) for part in heading]
        for part in other:
            part.slopes = {way.replace("own", "other"): s for way, s in part.slopes.items()}
        unit = (jets.dot(apart, apart) + self.arrangement.spacing**2 / 4).inverse_root()
        a, b, c = jets.dot(own, apart) * unit, jets.dot(other, apart) * unit, jets.dot(own, other)
        if self.linear:
            closing = a + b * -1.0
            return [1.0, closing, c, a * b, a * a + b * b, c * closing]
        return [1.0, a, b, c, a * b, a * a, b * b, c * a]

    def _energies(self, x: tf.Tensor, noise: _Noise) -> Jet:
        """Each particle's part of V. Its slopes are not whole, and its bend is."""
        heard, own, elsewhere = self._sums(x, noise)
        sums = heard + own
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

    def force(self, x: tf.Tensor) -> tf.Tensor:
        """With no channels each message is returned, so a particle needs only its own list."""
        if self.channels or type(self).call is not MessagePotential.call:
            return super().force(x)
        heard, own, _ = self._sums(x, (tf.ones([], x.dtype),) * 2)
        slopes = (heard * 2.0 + own).slopes
        return tf.reshape(tf.stack([slopes[way][0] for way in self._ways], 2), tf.shape(x))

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


def _row(jet: Jet) -> Jet:
    return jet.linear(lambda part: part[None])


def _column(values: np.ndarray) -> np.ndarray:
    return values[:, None, None]


def _mixed(weights: tf.Tensor, terms: Jet) -> Jet:
    return terms.linear(lambda part: tf.tensordot(weights, part, 1))


def _wave(angle: Jet) -> list[Jet]:
    cos, sin = tf.cos(angle.value), tf.sin(angle.value)
    return [angle.through(cos, -sin, -cos), angle.through(sin, cos, -sin)]

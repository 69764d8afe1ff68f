"""The base classes of controls: Keras models that steer a process."""

import contextlib
import dataclasses
import inspect
import random
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, TypedDict, Unpack

import keras
import numpy as np
import tensorflow as tf

from ldstop_tf._backend import calculus
from ldstop_tf.controls import layers
from ldstop_tf.core.dynamics import ControlTraits
from ldstop_tf.core.lattices import LocalForm
from ldstop_tf.core.policies import GAPS
from ldstop_tf.core.space import Changes, Kind, Space
from ldstop_tf.errors import FunctionError, InputError, NewerFormatError
from ldstop_tf.inputs import functions

serializable = keras.saving.register_keras_serializable("ldstop_tf")

InputShape = tuple[int | None, ...]
CustomObjects = dict[str, object] | None

_FORMAT_VERSION = 1  # of what a `.keras` file holds besides the arguments and the weights
_KIND_NAMES = {
    "iid": "IID variables",
    "listed": "a MarkovChain or JumpProcess",
    "local": "a local rule",
    "continuous": "a Diffusion",
}


class ModelOptions(TypedDict, total=False):
    """The keywords that a control passes on to Keras."""

    name: str | None
    trainable: bool
    dtype: str | keras.DTypePolicy | None
    autocast: bool
    activity_regularizer: keras.Regularizer | None


class _Arguments:
    """What a control was made with, out of sight of Keras's attribute tracking."""

    def __init__(self, positional: tuple[object, ...], named: dict[str, object]) -> None:
        self.positional, self.named = positional, named

    def by_name(
        self, initializer: Callable[..., None], optional: dict[str, object]
    ) -> dict[str, object]:
        """With `optional` too, if `initializer` takes any keyword."""
        parameters = inspect.signature(initializer).parameters.values()
        names = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        if len(self.positional) > len(names):
            raise TypeError("A control that takes *args needs its own `get_config` to be saved.")
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
        given = dict(zip(names, self.positional, strict=False)) | self.named
        return given | (optional if takes_any else {})


class Control(keras.Model):
    """Base class of all controls. Subclass `Potential`, `Drift`, `Transitions` or `Density`.

    Layers that are not built yet take the simulation's precision and the trainer's seed. A model
    that is already built keeps its own type and weights.

    Attributes:
        space: The process's `Space`; set before `build` is called.
        linear: Set it to True if the output is linear in the weights. Newton's method then
            takes policy-iteration steps in place of Gauss–Newton ones.
    """

    kinds: ClassVar[tuple[Kind, ...]] = ()
    linear: bool = False
    # As a default control: the estimated bias, relative to λ, past which a point is not "ok".
    tolerated_gap: float = GAPS.default_control
    # Numbers held while one state is evaluated, beyond the weights; it sizes chunks.
    footprint: int = 64
    footprint_of_differences: int = 0  # the same for all the moves of a lattice, if it is large
    # Whether it can match any values on the sampled states, and still be wrong beside them.
    interpolates: bool = False
    space: Space

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        control = super().__new__(cls, *args, **kwargs)
        object.__setattr__(control, "_arguments", _Arguments(args, kwargs))
        return control

    def __init__(self, model: keras.Layer | None = None, **kwargs: Unpack[ModelOptions]) -> None:
        kwargs.setdefault("dtype", "float64")
        super().__init__(**kwargs)
        if model is not None and not isinstance(model, keras.Layer):
            raise TypeError(
                f"{type(self).__name__} wraps a Keras 3 model or layer, not "
                f"{type(model).__name__}. For a plain function, subclass it and write `call`."
            )
        self._wrapped = model
        self._seed = 0

    def build(self, input_shape: InputShape) -> None:
        """Create the weights. `self.space` describes the process."""

    def call(self, x: tf.Tensor) -> tf.Tensor:
        """Evaluate the control on a batch of states."""
        if self._wrapped is None:
            raise FunctionError(
                f"{type(self).__name__} has nothing to evaluate. Pass a Keras model, or "
                "subclass it and write `call`."
            )
        return self._wrapped(x)

    def __call__(self, x: tf.Tensor | np.ndarray, *args: object, **kwargs: object) -> tf.Tensor:
        if not hasattr(self, "space"):  # used by itself, before any process
            self._build_for(Space(self.kinds[-1], tuple(x.shape[1:]), self.variable_dtype))
        return super().__call__(x, *args, **kwargs)

    def attach(self, space: Space, example: tf.Tensor, seed: int) -> None:
        """Build for a process, or check that this control was built for one like it."""
        name = type(self).__name__
        if space.kind not in self.kinds:
            meant = " or ".join(_KIND_NAMES[kind] for kind in self.kinds) or "no process"
            raise InputError(
                f"{name} controls {meant}, not {_KIND_NAMES[space.kind]}. Leave `control` out "
                "to get one that fits."
            )
        if not hasattr(self, "space"):
            self._seed = seed
            with _following(seed):
                self._build_for(space)
        elif self.is_built_in:
            self._require_like(space)
        else:
            if self._extends_built_in:
                self._require_same_structure(space)
            self.space = space
        self._example = np.asarray(example)
        try:
            with _following(seed + 1):
                self(example)
        except (FunctionError, InputError):
            raise
        except Exception as error:
            functions.trace(f"{name}.call", self, example)
            raise FunctionError(f"{name}.call failed: {error}") from error

    @property
    def is_built_in(self) -> bool:
        """Whether all of its code is the library's."""
        return type(self).__module__.startswith("ldstop_tf.") and self._wrapped is None

    @property
    def control_traits(self) -> ControlTraits:
        """What training needs to know about it."""
        single = any(weight.dtype != "float64" for weight in self.weights)
        declared = self.linear, self.interpolates, self.tolerated_gap, self.footprint
        return ControlTraits(*declared, self.is_built_in, single)

    def _require_like(self, space: Space) -> None:
        for field in ("kind", "shape", "states", "transitions"):
            if getattr(self.space, field) != getattr(space, field):
                raise InputError(
                    f"This {type(self).__name__} was built for {field} "
                    f"{getattr(self.space, field)}, and the process has {getattr(space, field)}. "
                    "Make a new control."
                )
        self._require_same_structure(space)

    @property
    def _extends_built_in(self) -> bool:
        modules = {kind.__module__ for kind in type(self).__mro__} - {__name__}
        return any(module.startswith("ldstop_tf.") for module in modules)

    def _require_same_structure(self, space: Space) -> None:
        if change := self._misfit(self.space, space):
            raise InputError(
                f"This {type(self).__name__} was built for {change}. Make a new control."
            )

    def _misfit(self, built: Space, space: Space) -> str:
        """What `build` has relied on that `space` lacks, or `""`."""
        old, new = (each.periods if any(each.periods) else None for each in (built, space))
        return f"the periods {old}, and the process has {new}" if old != new else ""

    def _build_for(self, space: Space) -> None:
        self.space = space
        self._prepare_layers()
        if not self.built:
            self.build((None, *self._input_shape()))
        self._prepare_layers()  # those that `build` made

    def _input_shape(self) -> tuple[int, ...]:
        return self.space.shape

    def _prepare_layers(self) -> None:
        seeds = self.random()
        for layer in self._flatten_layers():
            if layer.built and layer.weights:
                continue
            layer.dtype_policy = self.space.precision
            for value in vars(layer).values():
                if isinstance(value, keras.Initializer) and _has_no_seed(value):
                    value.seed = int(seeds.integers(1, 2**31 - 1))

    def random(self) -> np.random.Generator:
        """A generator for initial weights that follows the trainer's seed."""
        return np.random.default_rng(self._seed)

    def adapt(self, states: np.ndarray, diffusivity: np.ndarray) -> None:
        """Learn the units of the inputs from typical states, the first time only."""
        for layer in self._flatten_layers(include_self=False):
            if hasattr(layer, "adapt_to_process"):
                layer.adapt_to_process(states, diffusivity)

    def step_scales(self) -> np.ndarray | None:
        """For each trainable number, how freely Newton's method may move it."""
        return None

    # All kernels take the weights as one float64 vector, the trainable ones first.

    def _ordered(self) -> list[keras.Variable]:
        return sorted(self.weights, key=lambda weight: not weight.trainable)

    @property
    def parameters(self) -> int:
        """The number of trainable numbers."""
        return sum(int(np.prod(weight.shape)) for weight in self.trainable_weights)

    def get_flat(self) -> np.ndarray:
        """All weights as one vector."""
        parts = [np.ravel(weight.value.numpy()) for weight in self._ordered()]
        return np.concatenate([np.zeros(0), *parts])

    def set_flat(self, flat: np.ndarray) -> None:
        """The inverse of `get_flat`."""
        weights = self._ordered()
        for weight, part in zip(weights, split_like(flat, weights), strict=True):
            weight.value.assign(part)

    @contextlib.contextmanager
    def holding(self, flat: tf.Tensor) -> Iterator[None]:
        """Evaluate with the weights in `flat`, leaving the variables alone."""
        weights = self._ordered()
        sizes = [int(np.prod(weight.shape)) for weight in weights]
        parts = tf.split(flat, sizes) if weights else []
        mapping = [
            (weight, tf.cast(tf.reshape(part, weight.shape), weight.dtype))
            for weight, part in zip(weights, parts, strict=True)
        ]
        with keras.StatelessScope(mapping, initialize_variables=False):
            yield

    def fingerprint(self) -> str:
        """The class, the shapes of the weights, and after a `#` how the output depends on them.

        It does not depend on the present weights. Controls that share it can swap their weights.
        """
        random, example = np.random.RandomState(0), self._example
        flat = random.uniform(0.5, 1.0, len(self.get_flat()))
        flat[: self.parameters] -= 0.75
        if example.dtype.kind == "f" and self.space.kind != "iid":
            example = (example + random.uniform(size=example.shape)).astype(example.dtype)
        elif self.space.kind == "listed":
            example = np.asarray(random.randint(self.space.states, size=example.shape), np.int32)
        with self.holding(tf.constant(flat)):
            size = np.abs(np.asarray(self._as_stored(tf.constant(example)), float)).sum()
        # Few digits, which another processor's rounding leaves alone.
        shapes = [list(weight.shape) for weight in self.weights]
        return f"{type(self).__name__} {shapes} #{size * 1.1234567:.4g}"

    def _as_stored(self, x: tf.Tensor) -> tf.Tensor:
        """The output that fingerprints hold, which no release may change."""
        return self(x)

    def get_config(self) -> dict[str, object]:
        """The arguments it was made with, so a subclass needs no `get_config` of its own."""
        common = {"name": self.name, "trainable": self.trainable}
        if type(self).get_config is not Control.get_config:  # as in Keras, it then adds its own
            return common
        return self._arguments.by_name(self.__init__, common)  # type: ignore[misc]

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: CustomObjects = None) -> Self:
        revive = keras.saving.deserialize_keras_object
        return cls(**{name: revive(value, custom_objects) for name, value in config.items()})

    def get_build_config(self) -> dict[str, object] | None:
        if not hasattr(self, "space"):
            return None
        return {"format_version": _FORMAT_VERSION, "space": dataclasses.asdict(self.space)}

    def build_from_config(self, config: dict[str, Any]) -> None:
        if config["format_version"] > _FORMAT_VERSION:
            raise NewerFormatError(
                f"This control has format version {config['format_version']}, and this ldstop_tf "
                f"reads up to version {_FORMAT_VERSION}. Upgrade ldstop_tf."
            )
        self.build_on(Space(**layers.revived(config["space"])))

    def build_on(self, space: Space) -> None:
        """Build with no process at hand."""
        self._build_for(space)
        self(tf.ones([1, *self._input_shape()], self.space.dtype))

    def resized(self, shape: tuple[int, ...]) -> Self | None:
        """A new control like this one for a lattice of another size, if weights carry over."""
        return None

    def take_over(self, other: Self) -> None:
        """Start from the weights of a control that `resized` gave."""


def lost_symmetry(built: Space, space: Space) -> str:
    """A lattice's symmetry that `built` has and `space` lacks, in words; or `""`."""
    for symmetry in ("translation", "inversion"):
        if getattr(built, symmetry) and not getattr(space, symmetry):
            return f"{symmetry} symmetry, which this process or its observable lacks"
    return ""


def split_like(flat: np.ndarray, weights: list[keras.Variable]) -> list[np.ndarray]:
    """Cut a vector into arrays with the shapes and types of `weights`."""
    ends = np.cumsum([int(np.prod(weight.shape)) for weight in weights], dtype=int)
    return [
        part.reshape(weight.shape).astype(weight.dtype)
        for part, weight in zip(np.split(flat, ends), weights, strict=False)
    ]


@serializable
class Potential(Control):
    """A scalar function V(x) whose Doob transform is the controlled process.

    Potentials work with every gradient, and are the controls that Newton's method takes. Wrap a
    Keras model, or subclass and write `call`, from `[batch, *state]` to `[batch]`. For a
    diffusion V must be twice differentiable (no ReLU), and periodic where the process is.
    """

    kinds: ClassVar[tuple[Kind, ...]] = ("listed", "local", "continuous")

    @property
    def strength(self) -> tf.Tensor | float:
        """The factor on any part of V that the process adds, as it does where paths are killed."""
        return 1.0

    def value(self, x: tf.Tensor) -> tf.Tensor:
        """V as `[batch]`, in the simulation's precision."""
        return tf.reshape(tf.cast(self(x), self.space.precision), [-1])

    def force(self, x: tf.Tensor) -> tf.Tensor:
        """∇V."""
        return calculus.gradient(self.value, x)

    def curvature(self, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """Σ D_ij ∂_i ∂_j V."""
        return calculus.divergence(self.force, x, noise)

    @property
    def has_fast_curvature(self) -> bool:
        """Whether `curvature` avoids a pass for each coordinate."""
        return type(self).curvature is not Potential.curvature

    def flip_differences(self, flips: np.ndarray) -> Callable[[tf.Tensor], tf.Tensor] | None:
        """A fast `x -> V(y) − V(x)` for all moves, or None to evaluate each neighbour y.

        Move j flips the sites `flips[j]`: two flat indices, the second −1 if there is one only.
        """
        return None

    def differences(self, changes: Changes) -> Callable[[tf.Tensor], tf.Tensor] | None:
        """The same for the moves of any lattice."""
        flips = changes.flips
        return None if flips is None else self.flip_differences(flips)

    def local_form(self) -> LocalForm | None:
        """V on a lattice as pair terms and small tables, if it is: walkers then step far faster."""
        return None

    def _misfit(self, built: Space, space: Space) -> str:
        if type(self).flip_differences is not Potential.flip_differences:  # it knows the lattice
            if built.levels != space.levels:
                return f"the levels {built.levels}, and the process has {space.levels or 'more'}"
            if lost := lost_symmetry(built, space):
                return lost
        return super()._misfit(built, space)


@serializable
class Drift(Control):
    """The paper's control for a diffusion: the change of drift ΔF(x).

    Wrap a Keras model, or subclass and write `call`, from `[batch, d]` to `[batch, d]`. With
    degenerate noise, only the part of ΔF along the noise acts.
    """

    kinds = ("continuous",)


@serializable
class Transitions(Control):
    """The paper's control for a matrix process: a factor on each transition.

    Wrap a Keras model, or subclass and write `call`, from int32 pairs of states `[batch, 2]` to
    the logarithm of the factor `[batch]`. A chain's rows are normalised afterwards.
    """

    kinds = ("listed",)

    def _input_shape(self) -> tuple[int, ...]:
        return (2,)

    def _misfit(self, built: Space, space: Space) -> str:
        old, new = ("continuous" if each.continuous_time else "discrete" for each in (built, space))
        return f"{old} time, and the process has {new} time" if old != new else ""

    def log_factors(self, sources: tf.Tensor, targets: tf.Tensor, base: tf.Tensor) -> tf.Tensor:
        """The log factor of every transition, given their probabilities or rates `base`."""
        pairs = tf.stack([sources, targets], axis=1)
        return tf.reshape(tf.cast(self(pairs), base.dtype), [-1])


def _has_no_seed(initializer: keras.Initializer) -> bool:
    return hasattr(initializer, "seed") and initializer.get_config().get("seed", 0) is None


@contextlib.contextmanager
def _following(seed: int) -> Iterator[None]:
    """Keras seeds the layers that others make as they are built from Python's own generator."""
    state = random.getstate()
    random.seed(int(seed))
    try:
        yield
    finally:
        random.setstate(state)

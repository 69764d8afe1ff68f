"""Controls for IID variables: families of tfp distributions."""

from collections.abc import Sequence
from typing import Any, Self, Unpack

import keras
import numpy as np
import tensorflow as tf

from ldstop_tf._backend import distributions
from ldstop_tf._backend.distributions import tfb, tfd
from ldstop_tf.controls import layers
from ldstop_tf.controls.base import Control, CustomObjects, InputShape, ModelOptions, serializable
from ldstop_tf.errors import FunctionError, InputError
from ldstop_tf.inputs import options


class Density(Control):
    """Base class of controls for IID variables. Called on draws, it gives their log density.

    Subclass it, make weights with `add_weight`, and write `distribution`.
    """

    kinds = ("iid",)
    linear = True  # the natural gradient is the policy-iteration step

    def distribution(self) -> tfd.Distribution:
        """Build the tfp distribution from the weights. Do not keep it: tfp copies their values."""
        raise FunctionError(f"{type(self).__name__} must define `distribution(self)`.")

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return distributions.log_density(self.distribution(), x)

    def _as_stored(self, x: tf.Tensor) -> tf.Tensor:
        if type(self).call is not Density.call:
            return self(x)
        x = tf.cast(x, self.compute_dtype)
        return distributions.unchecked_log_density(self.distribution(), x)


class _OffsetFamily(Density):
    """A family whose weights are offsets from its first member."""

    def _parameterise(self, first: tfd.Distribution, fixed: Sequence[str] = ()) -> None:
        first = distributions.in_precision(first, self.space.precision)
        self._members = distributions.Parameterisation(first, fixed)
        # One spare weight where the law has no free parameter keeps every array non-empty.
        self.offsets = layers.weight(self, "offsets", np.zeros(max(self._members.size, 1)))

    def distribution(self) -> tfd.Distribution:
        return self._members(tf.convert_to_tensor(self.offsets))


@serializable
class Family(_OffsetFamily):
    """The paper's control: a tfp family, started at the parameters given.

    A family that does not hold the tilted law gives a lower bound on λ. Its support must be the
    process's, so parameters that set the support stay fixed.

    Args:
        family: A class from `tfp.distributions`.
        fixed: Names of further parameters to keep as given.
        **parameters: The arguments of `family`.
    """

    def __init__(self, family: type, fixed: Sequence[str] = (), **parameters: Any) -> None:
        own = {key: parameters.pop(key) for key in ("name", "trainable") if key in parameters}
        super().__init__(**own)
        if not (isinstance(family, type) and issubclass(family, tfd.Distribution)):
            raise TypeError(
                "Family takes a class from tfp.distributions and its parameters, as in "
                f"Family(tfd.Normal, loc=0.0, scale=1.0), not {family!r}."
            )
        fixed = [fixed] if isinstance(fixed, str) else fixed
        self.fixed = [options.one_of("fixed", name, parameters) for name in fixed]
        self._recipe = _Recipe(family, parameters)

    def build(self, input_shape: InputShape) -> None:
        self._parameterise(self._recipe.first, self.fixed)

    def get_config(self) -> dict[str, object]:
        return {"name": self.name, "fixed": list(self.fixed), **self._recipe.config()}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: CustomObjects = None) -> Self:
        family, parameters = _revive_parts(config, custom_objects)
        return cls(family, config["fixed"], name=config["name"], **parameters)


@serializable
class Tilted(_OffsetFamily):
    """The exactly tilted law p(x) e^{k f(x)}, reached by reweighting. The default for IID.

    It trains the process's own family. Where that holds the tilted law, the weights are all
    equal; where not, they remove the bias, and the driven process resamples by them.
    """

    tolerated_gap = np.inf

    def __init__(self, **kwargs: Unpack[ModelOptions]) -> None:
        super().__init__(**kwargs)
        self._recipe: _Recipe | None = None

    def start_from(self, distribution: tfd.Distribution) -> bool:
        """Take the process's law as the first member of the family, and say whether it is.

        One that has started from another law keeps it. The weights make up for that, provided
        that the supports agree.
        """
        if self._recipe is None:
            self._recipe = _Recipe(type(distribution), distribution.parameters, distribution)
        return self._recipe.first is distribution

    def build(self, input_shape: InputShape) -> None:
        if self._recipe is None:
            raise InputError("Tilted is built by a trainer, from the process's distribution.")
        self._parameterise(self._recipe.first)

    def get_config(self) -> dict[str, object]:
        return {"name": self.name, **(self._recipe.config() if self._recipe else {})}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: CustomObjects = None) -> Self:
        control = cls(name=config["name"])
        if "family" in config:
            control.start_from(_revive(config, custom_objects))
        return control


class _Recipe:
    """A law and how it was made, out of sight of Keras's attribute tracking."""

    def __init__(
        self, family: type, parameters: dict[str, object], first: tfd.Distribution | None = None
    ) -> None:
        self.family, self.parameters = family, dict(parameters)
        try:
            self.first = family(**parameters) if first is None else first
        except (TypeError, ValueError) as error:
            given = ", ".join(parameters) or "none"
            raise InputError(
                f"{family.__name__} refuses these parameters ({given}): {error}"
            ) from error

    def config(self) -> dict[str, object]:
        return _described(self.family, self.parameters)


def _described(family: type, parameters: dict[str, object]) -> dict[str, object]:
    return {
        "family": keras.saving.get_registered_name(family),
        "parameters": {
            name: _plain(value)
            for name, value in parameters.items()
            if name not in ("name", "parameters", "kwargs_split_fn")
        },
    }


def _plain(value: object) -> object:
    if isinstance(value, tfd.Distribution | tfb.Bijector):
        return _described(type(value), value.parameters)
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    if isinstance(value, tf.DType | np.dtype | type):
        return tf.as_dtype(value).name
    return np.asarray(value).tolist()


def _revive_parts(
    config: dict[str, Any], custom_objects: CustomObjects
) -> tuple[type, dict[str, object]]:
    name = config["family"]
    family = keras.saving.get_registered_object(name, custom_objects)
    for module, base in ((tfd, "Distribution"), (tfb, "Bijector")):
        found = getattr(module, name, None)
        if family is None and isinstance(found, type) and issubclass(found, getattr(module, base)):
            family = found
    if family is None:
        raise InputError(f"{name} is not part of tfp. Load with custom_objects={{'{name}': ...}}.")
    parameters = {key: _revive(part, custom_objects) for key, part in config["parameters"].items()}
    if parameters.get("dtype"):
        parameters["dtype"] = tf.as_dtype(parameters["dtype"])
    return family, parameters


def _revive(value: object, custom_objects: CustomObjects) -> object:
    if isinstance(value, list):
        return [_revive(part, custom_objects) for part in value]
    if not isinstance(value, dict):
        return value
    family, parameters = _revive_parts(value, custom_objects)
    return family(**parameters)

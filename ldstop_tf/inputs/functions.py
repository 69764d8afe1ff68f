"""Calling users' functions: once up front to check them, then with their results tidied."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.arrays import NotCoveredError
from ldstop_tf._backend.rows import batch_size
from ldstop_tf.errors import FunctionError
from ldstop_tf.inputs import options
from ldstop_tf.inputs.combinations import Combination
from ldstop_tf.inputs.lifting import Lifted

Shape = tuple[int, ...]


def tidy(value: object, like: tf.Tensor, shape: Sequence[int] = ()) -> tf.Tensor:
    """Give a function's result the type of `like` and the shape `[batch, *shape]`."""
    tensor = tf.cast(tf.convert_to_tensor(value, dtype_hint=like.dtype), like.dtype)
    if tensor.shape.rank == 0:
        return tf.fill([batch_size(like), *shape], tensor)
    return tf.reshape(tensor, [batch_size(like), *shape])


def probe_batch(state: np.ndarray, dtype: str, avoid: Sequence[int] = ()) -> tf.Tensor:
    """Copies of `state`, so many that the batch axis cannot be taken for another."""
    size = next(n for n in (7, 11, 13, 17, 19, 23) if n not in (*state.shape, state.size, *avoid))
    return tf.constant(np.broadcast_to(state, (size, *state.shape)).astype(dtype))


def trace(name: str, function: Callable[..., object], *arguments: tf.Tensor) -> Any:
    """Trace `function` as training will, and return the shapes of its results."""
    if isinstance(function, Lifted):
        function.role = name
    name = _describe(name, function)

    def call(*tensors: tf.Tensor) -> tf.Tensor | tuple[tf.Tensor, ...]:
        result = function(*tensors)
        if result is None:
            raise FunctionError(f"{name} returned None. End it with a `return`.")
        if isinstance(result, tuple | list):
            return tuple(tf.convert_to_tensor(part) for part in result)
        return tf.convert_to_tensor(result)

    try:
        traced = tf.function(call, autograph=False).get_concrete_function(*arguments)
    except FunctionError:
        raise
    except Exception as error:
        raise FunctionError(_explain(name, error, arguments)) from error
    results = traced.structured_outputs
    if not all(part.shape.is_fully_defined() for part in tf.nest.flatten(results)):
        results = traced(*arguments)
    shapes = [tuple(part.shape) for part in tf.nest.flatten(results)]
    return shapes if isinstance(results, tuple) else shapes[0]


def check(
    name: str, function: Callable[..., tf.Tensor], shape: Shape, *arguments: tf.Tensor
) -> None:
    """Raise unless `function` maps `arguments` to `[batch, *shape]`, or to a constant."""
    if isinstance(function, Combination):
        for _, part in function.terms:
            if callable(part):
                check(name, part, shape, *arguments)
            else:
                options.number(f"Each term of {name}, if not a function,", part)
        return
    found = trace(name, function, *arguments)
    if found != () or np.prod(shape) > 1 or _depends_on_input(function, arguments):
        require_shape(_describe(name, function), found, shape, arguments[0])


def require_shape(name: str, found: Shape | list[Shape], shape: Shape, x: tf.Tensor) -> None:
    """Raise unless `found` is `[batch, *shape]`, give or take axes of length one."""
    wanted = (x.shape[0], *shape)
    if isinstance(found, list) or _squeezed(found) != _squeezed(wanted):
        raise FunctionError(
            f"{name} returned shape {found} for states of shape {tuple(x.shape)}, and must "
            f"return shape {wanted}. The first axis is the batch: treat each row as one state, "
            "and give `axis` in sums. Or wrap a function of one state in `ld.per_state`."
        )


def require_by_row(name: str, function: Callable[..., object], states: tf.Tensor) -> None:
    """Raise if a row of the result changes with other rows. `states` are valid, and unlike."""
    size = len(states) // 2
    kept = np.arange(0, size, 3)
    others = np.arange(size, 2 * size)
    others[kept] = kept
    results = (function(tf.gather(states, rows)) for rows in (np.arange(size), others))
    for first, second in zip(*map(tf.nest.flatten, results), strict=True):
        one, other = np.asarray(first)[kept], np.asarray(second)[kept]
        rounding = 1e-5 * np.abs(one[np.isfinite(one)]).max(initial=0.0)
        if not np.allclose(one, other, rtol=0, atol=rounding, equal_nan=True):
            raise FunctionError(
                f"{name} gives one state different values in different batches. The first axis "
                "is the batch, of independent walkers: never sum, roll or normalise along it "
                "(give `axis=1`), and draw no random numbers."
            )


def required_arguments(function: Callable[..., object]) -> int | None:
    """How many it must be given; None if that cannot be told."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    required = [p for p in signature.parameters.values() if p.default is p.empty]
    return None if any(p.kind is p.VAR_POSITIONAL for p in required) else len(required)


def _depends_on_input(function: Callable[..., tf.Tensor], arguments: Sequence[tf.Tensor]) -> bool:
    """Tell a constant from a sum that forgot its axis."""
    random = np.random.RandomState(0)
    moved = [argument + random.randint(1, 5, argument.shape) for argument in arguments]
    return not np.array_equal(function(*arguments), function(*moved))


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _describe(name: str, function: Callable[..., object]) -> str:
    own = getattr(function, "__name__", type(function).__name__)
    return name if own in name or own == "<lambda>" else f"{name} ({own})"


def _explain(name: str, error: Exception, arguments: Sequence[tf.Tensor]) -> str:
    text = str(error).strip()
    given = ", ".join(f"{a.dtype.name} {tuple(a.shape)}" for a in arguments)
    if isinstance(error, NotCoveredError):
        return f"{name} cannot be compiled for states ({given}). {text}"
    if any(word in text.lower() for word in ("numpy", "ufunc", "real number", "symbolictensor")):
        remedy = "It seems to mix NumPy with TensorFlow. Write it wholly in one of them."
    elif "bool" in text.lower() and "symbolic" in text.lower():
        remedy = "Use tf.where in place of a Python `if` on a tensor."
    else:
        remedy = "It must take a batch of states of that type. For one state, use `ld.per_state`."
    return f"{name} failed on a tensor ({given}). {remedy}\n{type(error).__name__}: {text[:600]}"

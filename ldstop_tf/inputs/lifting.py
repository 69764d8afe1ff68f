"""Users' functions as functions of batches of tensors, whether in TensorFlow or in NumPy."""

import contextlib
import enum
import functools
import inspect
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.arrays import NotCoveredError, StandIn, needs_stand_ins, unwrapped
from ldstop_tf._backend.arrays.quotients import exact_quotients
from ldstop_tf._backend.graph_digest import graph_digest
from ldstop_tf._backend.tracing import traced
from ldstop_tf.inputs.combinations import Combination

Function = Callable[..., Any]
Observer = Callable[["Lifted", tuple[tf.Tensor, ...], Any], None]

_TRIAL_ROWS = 7  # where the size of the batch is unknown


class _Language(enum.Enum):
    TENSORFLOW = enum.auto()
    OPERATORS = enum.auto()  # NumPy code whose operators mean the same on tensors
    NUMPY = enum.auto()  # it needs stand-ins


# By a function, or by a method's object and then by the method.
_LANGUAGES: weakref.WeakKeyDictionary[object, dict[object, _Language]] = weakref.WeakKeyDictionary()
_observer: ContextVar[Observer | None] = ContextVar("observer", default=None)


def lifted(given: Any, is_discrete: bool = False) -> Any:
    """`given`, able to take tensors if it is a function. One that already can gets them as is.

    Discrete states may lie exactly on a threshold, so their quotients must round as in NumPy.
    """
    if isinstance(given, Combination):
        return Combination([(factor, lifted(part, is_discrete)) for factor, part in given.terms])
    if callable(given) and not isinstance(given, Lifted):
        return Lifted(given, is_discrete)
    return given


def forget_languages() -> None:
    """Read every function afresh, since a changed parameter may select other code in it."""
    for known in list(_LANGUAGES.values()):
        known.clear()


@contextlib.contextmanager
def observed(observer: Observer | None) -> Iterator[None]:
    """Report each call of a lifted function on tensors, with its arguments and its result."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def per_state(function: Function) -> Function:
    """Turn a function of one state into the function of a batch that processes take.

    It may use NumPy or TensorFlow, but no Python `if` on the state. With two arguments, as in
    `g(x, y)`, it gets one row of each. A function written for batches compiles sooner.
    """
    one = lifted(function)
    latest: dict[str, Function] = {}

    def in_graph(*batches: tf.Tensor) -> Any:
        with observed(None):
            return _by_rows(one, batches)

    def eagerly(*batches: tf.Tensor) -> Any:
        # Vectorising is slow, so its graph is kept while one row's trace stays exactly the same.
        rows = [tf.TensorSpec(batch.shape[1:], batch.dtype) for batch in batches]
        with observed(None):
            key = graph_digest(traced(functools.partial(_on_row, one)).get_concrete_function(rows))
        graph = latest.get(key) or traced(in_graph, reduce_retracing=True)
        latest.clear()
        latest[key] = graph
        return graph(*batches)

    @functools.wraps(function)
    def batched(*batches: Any) -> Any:
        if all(isinstance(batch, np.ndarray) for batch in batches):
            return _looped(one, batches)
        result = (eagerly if tf.executing_eagerly() else in_graph)(*unwrapped(batches))
        is_numpy = any(isinstance(batch, StandIn) for batch in batches)
        return tf.nest.map_structure(StandIn, result) if is_numpy else result

    return batched


class Lifted:
    """A user's function. Whatever runs on arrays without TensorFlow has NumPy's meaning.

    Attributes:
        role: The argument that it was given as, such as "`drift`", if that is known.
    """

    def __init__(self, function: Function, is_discrete: bool = False) -> None:
        self.__wrapped__ = function
        self._is_discrete = is_discrete
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self.role = ""

        self._key = getattr(function, "__func__", None)
        self._owner = function if self._key is None else function.__self__  # type: ignore[attr-defined]
        self._languages: dict[object, _Language] = {}
        with contextlib.suppress(TypeError):  # not everything can be a weak key
            self._languages = _LANGUAGES.setdefault(self._owner, {})

    @property
    def identity(self) -> tuple[int, int]:
        """The same for every lifting of one function."""
        return id(self._owner), id(self._key)

    @property
    def source(self) -> str:
        """Its name, and where it is written."""
        code = getattr(inspect.unwrap(self.__wrapped__), "__code__", None)
        place = f", {Path(code.co_filename).name} line {code.co_firstlineno}" if code else ""
        return self.__name__ + place

    @property
    def is_numpy(self) -> bool:
        """Whether NumPy defines its values. This is known once it has been called on tensors."""
        return self._language in (_Language.OPERATORS, _Language.NUMPY)

    @property
    def _language(self) -> _Language | None:
        return self._languages.get(self._key)

    def __call__(self, *tensors: tf.Tensor) -> Any:
        if not all(map(tf.is_tensor, tensors)):
            return self.__wrapped__(*tensors)
        with exact_quotients(self._is_discrete):
            result = self._on_tensors(tensors)
        if observer := _observer.get():
            observer(self, tensors, result)
        return result

    def _on_tensors(self, tensors: tuple[tf.Tensor, ...]) -> Any:
        if self._language is None and tf.executing_eagerly():
            # NumPy takes eager tensors without complaint, and loses their derivatives.
            with contextlib.suppress(Exception), observed(None):
                traced(lambda *x: [self(*x)][:0]).get_concrete_function(*tensors)
        if self._language is _Language.NUMPY:
            return self._in_numpy(*tensors)
        if tf.executing_eagerly():
            return self.__wrapped__(*tensors)

        try:
            result = self.__wrapped__(*tensors)
        except Exception as on_tensors:
            result = self._second_try(on_tensors, tensors)
            self._languages[self._key] = _Language.NUMPY
            return result

        if self._language is None:
            self._languages[self._key] = self._read_language(tensors)
        return self._in_numpy(*tensors) if self._language is _Language.NUMPY else result

    def _read_language(self, tensors: tuple[tf.Tensor, ...]) -> _Language:
        """For a function that runs on tensors, which it may do with another meaning."""
        arrays = [
            np.ones([_TRIAL_ROWS if n is None else n for n in x.shape], x.dtype.as_numpy_dtype)
            for x in tensors
        ]
        with tf.init_scope(), observed(None), quietly():
            try:
                if _holds_tensors(self.__wrapped__(*arrays)):
                    return _Language.TENSORFLOW
            except IndexError:  # these trial values may lie outside a table
                pass
            except Exception:
                return _Language.TENSORFLOW
            differs = needs_stand_ins(self.__wrapped__, arrays)
        return _Language.NUMPY if differs else _Language.OPERATORS

    def _second_try(self, on_tensors: Exception, tensors: tuple[tf.Tensor, ...]) -> Any:
        try:
            return self._in_numpy(*tensors)
        except NotCoveredError:
            raise
        except Exception:
            if isinstance(on_tensors, NotImplementedError | AttributeError):  # it is NumPy code
                raise
        raise on_tensors

    def _in_numpy(self, *tensors: tf.Tensor) -> Any:
        def call(*batches: tf.Tensor) -> Any:
            return _as_tensors(self.__wrapped__(*map(StandIn, batches)))

        if tensors[0].shape[:1].is_fully_defined():
            return call(*tensors)
        with contextlib.suppress(Exception):
            return call(*tensors)
        # An export's batch has no fixed size, which `len(x)` needs.
        found = _by_rows(lambda *rows: call(*(row[None] for row in rows)), tensors)
        return tf.nest.map_structure(lambda part: part[:, 0], found)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without NumPy's warnings, such as those from the branch of a `where` that is not taken."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield


def _holds_tensors(result: Any) -> bool:
    """A tfp distribution keeps its `parameters` as they were given."""
    if isinstance(result, list | tuple):
        return any(map(_holds_tensors, result))
    if isinstance(parameters := getattr(result, "parameters", None), dict):
        return any(_holds_tensors(part) for part in parameters.values() if part is not result)
    return tf.is_tensor(result)


def _as_tensors(result: Any) -> Any:
    if type(result) in (list, tuple):
        return type(result)(map(_as_tensors, result))
    return tf.constant(result) if isinstance(result, np.ndarray) else unwrapped(result)


def _looped(function: Lifted, batches: tuple[np.ndarray, ...]) -> Any:
    """Each call gets its own copy of a row, which it may change."""
    wants_tensors = function._language is _Language.TENSORFLOW and batches[0].dtype.kind == "f"
    own = tf.constant if wants_tensors else lambda row: row.copy()
    results = [function.__wrapped__(*map(own, rows)) for rows in zip(*batches, strict=True)]
    if results and isinstance(results[0], tuple):
        return tuple(map(np.array, zip(*results, strict=True)))
    return np.array(results)


def _on_row(function: Function, rows: tuple[tf.Tensor, ...]) -> Any:
    result = function(*rows)
    parts = result if isinstance(result, tuple) else (result,)
    tensors = tuple(tf.convert_to_tensor(part, dtype_hint=rows[0].dtype) for part in parts)
    return tensors if isinstance(result, tuple) else tensors[0]


def _by_rows(function: Function, batches: tuple[tf.Tensor, ...]) -> Any:
    return tf.vectorized_map(functools.partial(_on_row, function), tuple(batches), warn=False)

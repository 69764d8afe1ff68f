"""The driven processes of one problem as TensorFlow functions of the weights and k.

A result stores them as a SavedModel, so it needs none of the user's code to run them again.
"""

import io
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import tensorflow as tf

from ldstop_tf._backend.tracing import traced
from ldstop_tf._backend.unscoped import unscoped
from ldstop_tf.core.dynamics import Simulator, Terms
from ldstop_tf.errors import InputError, StorageWarning, warn_at_caller

_PYTHON_CALLS = {"PyFunc", "PyFuncStateless", "EagerPyFunc"}


class Program:
    """`module` has `simulate(weights, k, x0, steps, seed)`, and each view `(weights, k, x)`.

    Where steps can be divided, `simulate_in_parts` also takes the number of parts, and
    `step_error(weights, k, x, parts)` says whether that is enough.
    """

    def __init__(self, simulator: Simulator | None) -> None:
        self._simulator = simulator
        self._module: tf.Module | None = None
        self._bytes: bytes | None = None

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """The inverse of `to_bytes`. The SavedModel is loaded when it is first used."""
        program = cls(None)
        program._bytes = data
        return program

    def capture(self) -> None:
        """Trace now what calls the user's code, whose parameters may change later."""
        simulator = self._simulator
        if simulator and (
            simulator.traits.calls_user_code or not simulator.control.control_traits.built_in
        ):
            _ = self.module

    @property
    def module(self) -> tf.Module:
        if self._module is None:
            self._module = _trace(self._simulator) if self._simulator else _load(self._bytes or b"")
        return self._module

    def require_portable(self) -> None:
        """Raise if the functions call back into Python."""
        if self._simulator is None:
            return
        graph = self.module.simulate.graph.as_graph_def()
        nested = (node for function in graph.library.function for node in function.node_def)
        if any(node.op in _PYTHON_CALLS for node in (*graph.node, *nested)):
            raise InputError(
                "The process calls Python (it is a BlackBox, or uses tf.numpy_function or "
                "tf.py_function), which a SavedModel cannot hold. Write it in TensorFlow "
                "operations, or keep the paths from `simulate`."
            )

    def to_bytes(self) -> bytes | None:
        """A zipped SavedModel; None, with a warning, if there can be none."""
        if self._bytes is None:
            try:
                self.require_portable()
            except InputError as error:
                warn_at_caller(f"Saved without the driven processes. {error}", StorageWarning)
                return None
            buffer = io.BytesIO()
            with _scratch() as folder:
                save_module(self.module, folder)
                with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                    for path in sorted(Path(folder).rglob("*")):
                        archive.write(path, path.relative_to(folder))
            self._bytes = buffer.getvalue()
        return self._bytes


@unscoped
def save_module(module: tf.Module, folder: str, signatures: object = None) -> None:
    options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
    try:
        tf.saved_model.save(module, folder, signatures or {}, options)
    except tf.errors.OpError as error:
        # TensorFlow puts the system's words last, after the names of its operation and file.
        raise OSError(error.message.rpartition("; ")[2].partition(" [Op:")[0]) from error


@contextmanager
def _scratch() -> Iterator[str]:
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield folder
    except OSError as error:
        raise OSError(
            f"Cannot write the driven processes to a temporary directory: {error.strerror or error}"
            ". Free some space there, or set TMPDIR to another directory."
        ) from error


@unscoped
def _load(data: bytes) -> tf.Module:
    with _scratch() as folder, zipfile.ZipFile(io.BytesIO(data)) as archive:
        archive.extractall(folder)
        return tf.saved_model.load(folder)


def _frozen(graph: tf.types.experimental.ConcreteFunction, specs: list[tf.TensorSpec]) -> object:
    """With the present values of the user's variables, which may be assigned later."""
    from tensorflow.python.framework.convert_to_constants import convert_variables_to_constants_v2

    flat = convert_variables_to_constants_v2(graph, lower_control_flow=False)

    def call(*tensors: tf.Tensor) -> object:
        return tf.nest.pack_sequence_as(graph.structured_outputs, flat(*tensors))

    return traced(call).get_concrete_function(*specs)


@unscoped
def _trace(simulator: Simulator) -> tf.Module:
    space, control, module = simulator.space, simulator.control, tf.Module()
    outer = tf.int32 if space.dtype == "int32" else tf.float64
    shared = [
        tf.TensorSpec([len(control.get_flat()) if control.parameters else None], tf.float64),
        tf.TensorSpec([], tf.float64),
        tf.TensorSpec([None, *space.shape], outer),
    ]

    def add(name: str, function: Callable[..., object], *more: tf.TensorSpec) -> None:
        def call(weights: tf.Tensor, k: tf.Tensor, x: tf.Tensor, *rest: tf.Tensor) -> object:
            with control.holding(weights):
                results = function(k, tf.cast(x, space.dtype), *rest)
            return tf.nest.map_structure(
                lambda r: tf.cast(r, tf.float64) if r.dtype.is_floating else r, results
            )

        # A concrete function, because saving would trace any other again, with changed parameters.
        graph = traced(call).get_concrete_function(*shared, *more)
        setattr(module, name, _frozen(graph, [*shared, *more]) if graph.variables else graph)

    substeps = simulator.substeps

    def simulate(
        k: tf.Tensor,
        x0: tf.Tensor,
        steps: tf.Tensor,
        seed: tf.Tensor,
        parts: tf.Tensor | None = None,
    ) -> object:
        controlled = substeps.at(k, parts) if substeps else simulator.at(k)
        batch = tf.shape(x0)[0]
        seeds = tf.random.stateless_uniform([steps, 2], seed, 0, 2**31 - 1, tf.int32)

        def moved(now: Terms, seed: tf.Tensor) -> list[tf.Tensor]:
            x, time, observable = now
            move = controlled.generate(x, simulator.dynamics.noise(seed, 1, batch)[0])
            time += tf.cast(move.time, tf.float64)
            observable += tf.cast(move.observable, tf.float64)
            return [
                tf.ensure_shape(new, old.shape)
                for new, old in zip((move.state, time, observable), now, strict=True)
            ]

        def step(t: tf.Tensor, now: Terms, stored: list[tf.TensorArray]) -> object:
            if parts is None:
                later = moved(now, seeds[t])
            else:
                later = tf.while_loop(
                    lambda done, now: done < parts,
                    lambda done, now: (done + 1, moved(now, seeds[t] - tf.stack([0, done]))),
                    (0, now),
                )[1]
            return (
                t + 1,
                later,
                [array.write(t + 1, part) for array, part in zip(stored, later, strict=True)],
            )

        first = [x0, tf.zeros([batch], tf.float64), tf.zeros([batch], tf.float64)]
        stored = [
            tf.TensorArray(part.dtype, steps + 1, element_shape=part.shape).write(0, part)
            for part in first
        ]
        stored = tf.while_loop(lambda t, *_: t < steps, step, (0, first, stored))[2]
        paths = [array.stack() for array in stored]
        paths = [tf.transpose(path, [1, 0, *range(2, path.shape.rank)]) for path in paths]
        return dict(zip(("states", "times", "observable"), paths, strict=True))

    count, pair = tf.TensorSpec([], tf.int32), tf.TensorSpec([2], tf.int32)
    if substeps:
        add("simulate_in_parts", simulate, count, pair, count)
        add("step_error", substeps.error, count)
        in_parts = module.simulate_in_parts
        undivided = traced(lambda *arguments: in_parts(*arguments, tf.constant(1)))
        module.simulate = undivided.get_concrete_function(*shared, count, pair)
    else:
        add("simulate", simulate, count, pair)
    for name, view in simulator.views.items():
        add(name, view)
    if log_prob := simulator.log_prob:
        more = shared[2], shared[1]
        add("log_prob", lambda k, x, y, scgf: log_prob(k, x, tf.cast(y, x.dtype), scgf), *more)
    if simulator.traits.cycle:
        module.cycle = tf.Variable(simulator.traits.cycle, dtype=tf.float64, trainable=False)
    module.step_time = tf.Variable(simulator.traits.step_time, dtype=tf.float64, trainable=False)
    return module

"""From a traced function to an `Expression`, by abstract interpretation of its graph.

Whatever does not depend on the state is computed by TensorFlow. An operation that only moves
entries is run on their row numbers. One that is not known is taken to read all of its inputs and
to have any value, so that it can never support a false proof.
"""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import sparse
from tensorflow.python.framework.function_def_to_graph import function_def_to_graph

from ldstop_tf._backend.tracing import traced
from ldstop_tf.structure import elementwise, operations, tensors
from ldstop_tf.structure.elementwise import Complex
from ldstop_tf.structure.expression import TIE, Expression
from ldstop_tf.structure.forms import Forms, Program, UnreadableError, require_room

__all__ = ["UnreadableError", "expression_of"]


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_UNCHANGED = _names("Identity IdentityN StopGradient EnsureShape CheckNumerics Snapshot")
_OF_SHAPE = _names("Shape ShapeN Size Rank ZerosLike OnesLike")
_MOVES = _names(
    "Reshape Squeeze ExpandDims Pack Unpack ConcatV2 Split SplitV Slice StridedSlice GatherV2 "
    "GatherNd Roll ReverseV2 Transpose Tile BroadcastTo Fill Pad PadV2 MirrorPad MatrixDiagV3 "
    "MatrixDiagPartV3 MatrixSetDiagV3 MatrixBandPart TensorScatterUpdate StridedSliceGrad "
    "TensorStridedSliceUpdate Diag DiagPart DynamicStitch"
)
# These are linear in any one input while the others are constant.
_LINEAR = _names(
    "Cumsum UnsortedSegmentSum SegmentSum ScatterNd Conv2D Conv3D DepthwiseConv2dNative AvgPool "
    "SparseTensorDenseMatMul Cross"
)
_MATRIX_PRODUCTS = _names("MatMul BatchMatMul BatchMatMulV2 BatchMatMulV3")
_ON_EACH_PART = _MOVES | _names("Add AddV2 AddN Sub Neg Sum Mean Cumsum SelectV2")
_DATA_TYPES = ("T", "Tparams")  # the type attributes of the inputs whose entries are moved


def expression_of(
    function: Callable[[tf.Tensor], Any],
    shape: Sequence[int],
    precision: str = "float64",
    rounding: float = TIE,
) -> Expression:
    """For a function of a batch of states of this shape. Its results are flattened and joined.

    A sum that is below `rounding` times its terms counts as zero. Raises `UnreadableError` if the
    function has millions of intermediate values.
    """
    concrete = traced(function).get_concrete_function(tf.TensorSpec([1, *shape], precision))
    program = Program(math.prod(shape), rounding)
    state = program.forms_of(1 + np.arange(program.inputs).reshape(1, *shape))
    with tf.init_scope(), np.errstate(all="ignore"):
        interpreter = _Interpreter(program, concrete.graph)
        results = interpreter.run(concrete.graph, [state, *concrete.captured_inputs])
        return program.expression(program.stacked([program.lift(each) for each in results]))


def _varies(value: Any) -> bool:
    return isinstance(value, Forms | Complex)


def _shape(value: Any) -> tuple[int, ...]:
    return tuple(value.real.shape if isinstance(value, Complex) else value.shape)


def _arguments(op: tf.Operation) -> list[tuple[Any, slice]]:
    """The definition of each argument, and the inputs that belong to it."""
    found, first = [], 0
    for argument in op.op_def.input_arg:
        count = 1
        if argument.number_attr:
            count = op.get_attr(argument.number_attr)
        elif argument.type_list_attr:
            count = len(op.get_attr(argument.type_list_attr))
        found.append((argument, slice(first, first + count)))
        first += count
    return found


@functools.cache
def _parameters(kind: str) -> list[str]:
    """Of the operation's Python function: its inputs in order, and then its attributes."""
    return list(inspect.signature(getattr(tf.raw_ops, kind)).parameters)


def _executed(op: tf.Operation, inputs: Sequence[Any]) -> list[tf.Tensor]:
    """The outputs for these inputs, whose type may differ from that in the graph."""
    given = {name: op.get_attr(name) for name in op.node_def.attr if name in _parameters(op.type)}
    for name, (argument, own) in zip(_parameters(op.type), _arguments(op), strict=False):
        is_list = argument.number_attr or argument.type_list_attr
        given[name] = list(inputs[own]) if is_list else inputs[own.start]
    return tf.nest.flatten(getattr(tf.raw_ops, op.type)(**given))


class _Interpreter:
    """A value is an eager tensor if it is constant, and otherwise `Forms` or `Complex`."""

    def __init__(self, program: Program, graph: tf.Graph) -> None:
        self.program = program
        self._graph = graph
        self._unknowns = 0

    @functools.cached_property
    def _library(self) -> dict[str, Any]:
        return {each.signature.name: each for each in self._graph.as_graph_def().library.function}

    def run(self, graph: Any, inputs: Sequence[Any]) -> list[Any]:
        values = {tensor.name: value for tensor, value in zip(graph.inputs, inputs, strict=True)}
        waiting = [tensor.op for tensor in graph.outputs]
        while waiting:
            op = waiting[-1]
            if op.outputs[0].name in values:
                waiting.pop()
            elif missing := [tensor.op for tensor in op.inputs if tensor.name not in values]:
                waiting += missing
            else:
                results = self._outputs(op, [values[tensor.name] for tensor in op.inputs])
                values.update(zip((t.name for t in op.outputs), results, strict=True))
        return [values[tensor.name] for tensor in graph.outputs]

    def _outputs(self, op: tf.Operation, inputs: list[Any]) -> list[Any]:
        kind = op.type
        if kind == "Const":
            return [tf.constant(tf.make_ndarray(op.get_attr("value")), op.outputs[0].dtype)]
        if kind in _UNCHANGED:
            return inputs
        if kind.endswith("PartitionedCall"):
            return self.run(function_def_to_graph(self._library[op.get_attr("f").name]), inputs)
        if kind in _OF_SHAPE:
            pairs = zip(inputs, op.inputs, strict=True)
            return _executed(op, [tf.zeros(_shape(value), given.dtype) for value, given in pairs])

        calls_functions = any(attribute.type == "func" for attribute in op.op_def.attr)
        if calls_functions or (op.op_def.is_stateful and not kind.startswith(("ReadVar", "Resou"))):
            return self._unknown(op, inputs)
        if not any(map(_varies, inputs)):
            return _executed(op, inputs)
        if any(tensor.dtype.is_complex for tensor in (*op.inputs, *op.outputs)):
            return self._complex(op, inputs) or self._unknown(op, inputs)
        return self._real(op, inputs) or self._unknown(op, inputs)

    def _real(self, op: tf.Operation, inputs: list[Any]) -> list[Forms] | None:
        kind, lift = op.type, self.program.lift
        varying = [place for place, value in enumerate(inputs) if _varies(value)]
        if kind in elementwise.REAL:
            return [elementwise.REAL[kind](*map(lift, inputs))]
        if kind == "Select":  # its condition may have only the first axis
            condition, chosen, other = map(lift, inputs)
            shape = condition.shape + (1,) * (len(chosen.shape) - len(condition.shape))
            return [elementwise.select(condition.reshaped(shape), chosen, other)]
        if kind == "Cast":
            return [_cast(inputs[0], op.inputs[0].dtype, op.outputs[0].dtype)]
        if kind in tensors.REDUCTIONS and varying == [0] and inputs[0].size:
            return [tensors.reduced(kind, inputs[0], inputs[1].numpy(), op.get_attr("keep_dims"))]
        if kind in _MATRIX_PRODUCTS:
            names = ("transpose_a", "transpose_b") if kind == "MatMul" else ("adj_x", "adj_y")
            flags = [op.get_attr(name) for name in names]
            return [tensors.matrix_product(lift(inputs[0]), lift(inputs[1]), flags)]
        if kind == "Einsum":
            return [tensors.contracted(op.get_attr("equation").decode(), list(map(lift, inputs)))]
        if kind == "GatherV2" and varying == [1]:
            axis, batch_dims = int(inputs[2]), op.get_attr("batch_dims")
            return [tensors.gathered(inputs[0].numpy(), inputs[1], axis, batch_dims)]
        if kind == "GatherNd" and varying == [1]:
            return [tensors.gathered_nd(inputs[0].numpy(), inputs[1])]
        if kind == "OneHot" and varying == [0]:
            depth, on, off = int(inputs[1]), float(inputs[2]), float(inputs[3])
            return [tensors.one_hot(inputs[0], depth, on, off, op.get_attr("axis"))]
        if kind in _MOVES and set(varying) <= set(_data_inputs(op)):
            return self._moved(op, inputs)
        if kind in _LINEAR and len(varying) == 1 and op.inputs[varying[0]].dtype.is_floating:
            return self._linear(op, inputs, varying[0])
        return None

    def _moved(self, op: tf.Operation, inputs: list[Any]) -> list[Forms]:
        """Row 0 is zero, which is what padding adds."""
        parts, numbered = [self.program.lift(0.0)], list(inputs)
        for place in _data_inputs(op):
            first = sum(part.size for part in parts)
            parts.append(self.program.lift(inputs[place]))
            numbered[place] = tf.constant(first + parts[-1].places, tf.int64)
        entries = self.program.stacked(parts)
        return [entries.taken(np.asarray(rows)) for rows in _executed(op, numbered)]

    def _linear(self, op: tf.Operation, inputs: list[Any], place: int) -> list[Forms]:
        """Its matrix comes from its outputs for each unit vector."""
        x, dtype, columns = inputs[place], op.inputs[place].dtype, []
        require_room(x.size**2 // 4)
        for entry in range(x.size):
            unit = tf.reshape(tf.one_hot(entry, x.size, dtype=dtype), x.shape)
            (output,) = _executed(op, [*inputs[:place], unit, *inputs[place + 1 :]])
            columns.append(sparse.csr_array(output.numpy().reshape(1, -1).astype(float)))
        return [x.combined(sparse.vstack(columns).T.tocsr(), tuple(output.shape))]

    def _complex(self, op: tf.Operation, inputs: list[Any]) -> list[Any] | None:
        lift = self.program.lift
        pairs = [
            Complex(lift(np.real(value)), lift(np.imag(value)))
            if tensor.dtype.is_complex and not _varies(value)
            else value
            for value, tensor in zip(inputs, op.inputs, strict=True)
        ]
        if op.type in elementwise.COMPLEX:
            given = [value if _varies(value) else lift(value) for value in pairs]
            return [elementwise.COMPLEX[op.type](*given)]
        if op.type == "Cast" and op.outputs[0].dtype.is_complex:
            value = pairs[0]
            return [value if isinstance(value, Complex) else Complex(value, value * 0.0)]
        if op.type not in _ON_EACH_PART:
            return None
        real, imag = (
            self._real(
                op, [value[part] if isinstance(value, Complex) else value for value in pairs]
            )
            for part in (0, 1)
        )
        return list(map(Complex, real, imag)) if real and imag else None

    def _unknown(self, op: tf.Operation, inputs: list[Any]) -> list[Any]:
        """Each entry of each output is a new variable, of which only the inputs are known."""
        parts = [part for value in inputs if _varies(value) for part in tf.nest.flatten(value)]
        read = np.unique(np.concatenate([[0], *(part.matrix.indices for part in parts)]))
        everything = self.program.forms_of(read).summed(np.arange(len(read)))

        def variables(shape: tuple[int, ...]) -> Forms:
            self._unknowns += 1
            operation = operations.unknown(f"{op.type} {self._unknowns}")
            pooled = self.program.apply(operation, everything)
            offsets = np.arange(math.prod(shape)).reshape(shape)
            return self.program.apply(operation, pooled + offsets)

        return [
            Complex(variables(shape), variables(shape))
            if tensor.dtype.is_complex
            else variables(shape)
            for tensor, shape in zip(op.outputs, self._shapes(op, inputs), strict=True)
        ]

    @staticmethod
    def _shapes(op: tf.Operation, inputs: list[Any]) -> list[tuple[int, ...]]:
        """The shapes of an unknown operation's outputs. A list that a loop fills has none."""
        shapes = [() if each.dtype == tf.variant else each.shape for each in op.outputs]
        if not all(tf.TensorShape(shape).is_fully_defined() for shape in shapes):
            raise UnreadableError
        return [tuple(shape) for shape in shapes]


def _data_inputs(op: tf.Operation) -> list[int]:
    own = [places for argument, places in _arguments(op) if argument.type_attr in _DATA_TYPES]
    return [place for places in own for place in range(places.start, places.stop)]


def _cast(x: Forms, source: tf.DType, target: tf.DType) -> Forms:
    if target == tf.bool:
        return x if source == tf.bool else 1.0 - elementwise.is_zero(x)
    return elementwise.truncated(x) if source.is_floating and target.is_integer else x

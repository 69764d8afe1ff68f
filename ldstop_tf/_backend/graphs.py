"""Reading a traced function, which shows what no number of probes can."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.tracing import traced

_Node: TypeAlias = tf.compat.v1.NodeDef


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SHAPES = _names("Shape ShapeN Size Rank OnesLike")
_UNCHANGED = _names("Identity StopGradient Squeeze Reshape ExpandDims EnsureShape")
# Linear in their floating-point inputs together. An index that varies has no finite degree.
_LINEAR = _UNCHANGED | _names(
    "Add AddV2 AddN Sub Neg BiasAdd Sum Mean Cumsum Pack Unpack ConcatV2 Split SplitV Slice "
    "StridedSlice StridedSliceGrad GatherV2 GatherNd Roll ReverseV2 Transpose Tile BroadcastTo "
    "Fill Pad PadV2 MirrorPad Select SelectV2 IdentityN MatrixDiagV3 MatrixDiagPartV3 "
    "MatrixBandPart ScatterNd TensorScatterAdd TensorScatterUpdate UnsortedSegmentSum SegmentSum "
    "Conj Real Imag Complex FFT IFFT RFFT IRFFT CheckNumerics"
)
_PRODUCTS = _names(
    "Mul MatMul BatchMatMul BatchMatMulV2 BatchMatMulV3 Einsum Cross Conv2D SparseTensorDenseMatMul"
)
_QUOTIENTS = _names("RealDiv Div DivNoNan")
_WITHOUT_POLES = _names(
    "Sin Cos Tanh Sinh Cosh Exp Expm1 Atan Asinh Erf Erfc Sigmoid Softplus Softmax Relu Elu Abs "
    "Sign Floor Ceil Round Maximum Minimum Max Min Prod Greater GreaterEqual Less LessEqual Equal "
    "NotEqual LogicalAnd LogicalOr LogicalNot TanhGrad SigmoidGrad"
)
_STEPS = _names("Sign Floor FloorMod Ceil Round Greater GreaterEqual Less LessEqual")
_ARITHMETIC = {"AddV2": operator.add, "Sub": operator.sub, "Mul": operator.mul}


class Form(NamedTuple):
    """What is proved about a value as a function of the arguments."""

    degree: float  # at most, as a polynomial: ∞ if it may be none, and −∞ for zero
    regular: bool = True  # finite at every argument
    constant: np.ndarray | None = None
    square: float = math.inf  # the degree of its square, as of a norm


class Reading:
    """A function of float tensors, traced at the shapes of `arguments`."""

    def __init__(self, function: Callable[..., object], *arguments: tf.Tensor) -> None:
        self._concrete = traced(function).get_concrete_function(*arguments)
        self._graph, self._arguments = self._concrete.graph.as_graph_def(), len(arguments)
        self._library = {each.signature.name: each for each in self._graph.library.function}

    @property
    def _nodes(self) -> list[_Node]:
        return [*self._graph.node, *(n for each in self._library.values() for n in each.node_def)]

    @property
    def is_smooth(self) -> bool:
        """Whether it has no operation that makes a step."""
        return not any(node.op in _STEPS for node in self._nodes)

    def constants(self) -> list[np.ndarray]:
        """The floating-point numbers written in the function, and those that it captures."""
        nodes = self._nodes
        found = [tf.make_ndarray(node.attr["value"].tensor) for node in nodes if node.op == "Const"]
        tensors = [t for t in self._concrete.captured_inputs if t.dtype.is_floating]
        found += [np.asarray(value) for value in (*tensors, *self._concrete.variables)]
        return [value for value in found if value.dtype.kind == "f" and value.size]

    @functools.cached_property
    def form(self) -> Form:
        """Of all its results together. An operation that is not known proves nothing."""
        inputs = [tensor.op.name for tensor in self._concrete.inputs]
        known = {name: Form(float(place < self._arguments)) for place, name in enumerate(inputs)}
        outputs = [tensor.name for tensor in self._concrete.outputs]
        return self._follow(self._graph.node, known, outputs)

    def _follow(
        self, nodes: Iterable[_Node], given: Mapping[str, Form], outputs: Iterable[str]
    ) -> Form:
        known, waiting = dict(given), {node.name: node for node in nodes}
        wanted = [name.split(":")[0] for name in outputs]
        stack = list(wanted)
        while stack:
            if stack[-1] in known:
                stack.pop()
                continue
            node = waiting[stack[-1]]
            sources = [name.split(":")[0] for name in node.input if not name.startswith("^")]
            if missing := [name for name in sources if name not in known]:
                stack += missing
            elif squares := _squares_under_norm(node, waiting):
                known[node.name] = known[squares]._replace(
                    degree=math.inf, square=known[squares].degree
                )
            else:
                known[node.name] = self._apply(node, [known[name] for name in sources])
        forms = [known[name] for name in wanted]
        return Form(max(form.degree for form in forms), all(form.regular for form in forms))

    def _apply(self, node: _Node, inputs: Sequence[Form]) -> Form:
        if node.op.endswith("PartitionedCall"):
            called = self._library[node.attr["f"].func.name]
            names = [argument.name for argument in called.signature.input_arg]
            given = dict(zip(names, inputs, strict=True))
            return self._follow(called.node_def, given, called.ret.values())
        if node.op == "Const":
            return _constant(tf.make_ndarray(node.attr["value"].tensor))
        if node.op in _SHAPES or node.op == "ZerosLike":
            return Form(0.0 if node.op in _SHAPES else -math.inf)
        values = [form.constant for form in inputs]
        if node.op in _ARITHMETIC and all(value is not None for value in values):
            return _constant(np.asarray(_ARITHMETIC[node.op](*values)))
        if node.op == "Cast" and tf.as_dtype(node.attr["DstT"].type).is_floating:
            return inputs[0]
        if node.op == "Identity":
            return inputs[0]
        form = _operate(node.op, inputs)
        return form._replace(regular=form.regular and all(each.regular for each in inputs))


def _squares_under_norm(node: _Node, nodes: Mapping[str, _Node]) -> str:
    """The sum of squares, if this is the `where` by which `tf.norm` guards its root at zero."""

    def source(of: _Node | None, op: str) -> _Node | None:
        found = (nodes.get(name.split(":")[0]) for name in (of.input if of else ()))
        return next((each for each in found if each and each.op == op), None)

    total = source(source(source(node, "Sqrt"), "Maximum"), "Sum")
    product, tested = source(total, "Mul"), source(source(node, "Equal"), "Sum")
    if node.op != "Select" or total is None or product is None or tested is None:
        return ""
    return total.name if tested.name == total.name and len(set(product.input)) == 1 else ""


def _constant(value: np.ndarray) -> Form:
    if value.dtype.kind not in "fi":
        return Form(0.0)
    return Form(0.0 if value.any() else -math.inf, bool(np.isfinite(value).all()), value)


def _operate(op: str, inputs: Sequence[Form]) -> Form:
    degrees = [form.degree for form in inputs]
    top = max(degrees, default=0.0)
    if op in _PRODUCTS:
        return Form(-math.inf if -math.inf in degrees else sum(degrees))
    if top <= 0:
        return Form(0.0)
    if op in _LINEAR:
        return Form(top, square=inputs[0].square if op in _UNCHANGED else math.inf)
    if op in _QUOTIENTS and degrees[1] <= 0:
        return Form(degrees[0])
    if op in ("MatrixSolve", "MatrixTriangularSolve") and degrees[0] <= 0:
        return Form(degrees[1])
    if op in ("Square", "SquaredDifference", "L2Loss"):
        return Form(min(2 * top, inputs[0].square if len(inputs) == 1 else math.inf))
    if op == "Pow" and (powers := inputs[1].constant) is not None:
        if np.all(powers == 2):
            return _operate("Square", inputs[:1])
        if np.all((powers >= 0) & (powers == np.rint(powers))):
            return Form(top * float(powers.max()) if powers.any() else 0.0)
    square = {"Sqrt": top, "Abs": 2 * top}.get(op, math.inf)
    return Form(math.inf, op in _WITHOUT_POLES or op == "Cast", square=square)

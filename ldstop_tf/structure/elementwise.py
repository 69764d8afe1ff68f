"""TensorFlow's elementwise operations, in terms of the few that an expression has.

A boolean is the number 0 or 1, and a complex number is a pair of real ones.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ldstop_tf.structure import operations
from ldstop_tf.structure.forms import Forms
from ldstop_tf.structure.operations import Operation


class Complex(NamedTuple):
    real: Forms
    imag: Forms


def _applied(operation: Operation, first: Forms, *others: object) -> Forms:
    return first.program.apply(operation, first, *others)


step = functools.partial(_applied, operations.STEP)
is_zero = functools.partial(_applied, operations.IS_ZERO)
maximum = functools.partial(_applied, operations.MAXIMUM)
_floor = functools.partial(_applied, operations.FLOOR)
_exp = functools.partial(_applied, operations.EXP)
_log = functools.partial(_applied, operations.LOG)
_sin = functools.partial(_applied, operations.SIN)
_cos = functools.partial(_applied, operations.COS)
_sqrt = functools.partial(_applied, operations.power(0.5))


def minimum(a: Forms, b: Forms) -> Forms:
    return -maximum(-a, -b)


def select(condition: Forms, chosen: Forms | float, other: Forms | float) -> Forms:
    """A choice between two constants is linear in the condition, which shows more structure."""
    c, a, b = condition.program.broadcast(condition, chosen, other)
    is_decided = ~c.varies | (a.keys() == b.keys())
    is_linear = ~is_decided & ~a.varies & ~b.varies & np.isfinite(a.constants + b.constants)
    is_general = 1.0 * ~(is_decided | is_linear)

    general = _applied(operations.SELECT, *(each.scaled(is_general) for each in (c, a, b)))
    linear = b + c.scaled(np.where(is_linear, a.constants - b.constants, 0.0))
    return a.where(c.constants > 0.5, b).where(is_decided, linear.where(is_linear, general))


def truncated(x: Forms) -> Forms:
    return select(step(-x), -_floor(-x), _floor(x))


def _power(base: Forms, exponent: Forms) -> Forms:
    base, exponent = base.program.broadcast(base, exponent)
    if exponent.varies.any():
        return _applied(operations.POW, base, exponent)
    result = base  # which is right where the exponent is 1
    for value in np.setdiff1d(exponent.constants, 1.0).tolist():
        own = exponent.constants == value
        if value == 0:
            raised = base * 0.0 + 1.0
        elif value == 2:
            raised = base * base
        else:
            raised = _applied(operations.power(value), base.scaled(1.0 * own))
        result = raised.where(own, result)
    return result


def _quotient_or_zero(a: Forms, b: Forms) -> Forms:
    return select(is_zero(b), 0.0, a / b)


def _unless_zero(function: Callable[[Forms, Forms], Forms]) -> Callable[[Forms, Forms], Forms]:
    return lambda a, b: select(is_zero(a), 0.0, function(a, b))


REAL: dict[str, Callable[..., Forms]] = {
    **{name: functools.partial(_applied, own) for name, own in operations.UNARY.items()},
    "Add": operator.add,
    "AddV2": operator.add,
    "BiasAdd": operator.add,
    "AddN": lambda *terms: functools.reduce(operator.add, terms),
    "Sub": operator.sub,
    "Neg": operator.neg,
    "Mul": operator.mul,
    "MulNoNan": operator.mul,
    "RealDiv": operator.truediv,
    "DivNoNan": _quotient_or_zero,
    "FloorDiv": lambda a, b: _floor(a / b),
    "FloorMod": lambda a, b: b * _applied(operations.FRACTION, a / b),
    "Mod": lambda a, b: a - b * truncated(a / b),
    "TruncateMod": lambda a, b: a - b * truncated(a / b),
    "Pow": _power,
    "Square": lambda x: x * x,
    "SquaredDifference": lambda a, b: (a - b) * (a - b),
    "Maximum": maximum,
    "Minimum": minimum,
    "ClipByValue": lambda x, low, high: maximum(minimum(x, high), low),
    "Relu": lambda x: maximum(x, 0.0),
    "Elu": lambda x: select(step(x), x, _exp(x) - 1.0),
    "Sign": lambda x: step(x) - step(-x),
    "Ceil": lambda x: -_floor(-x),
    "Log1p": lambda x: _log(x + 1.0),
    "Tan": lambda x: _sin(x) / _cos(x),
    "Atan2": functools.partial(_applied, operations.ANGLE),
    "Xlogy": _unless_zero(lambda a, b: a * _log(b)),
    "Xlog1py": _unless_zero(lambda a, b: a * _log(b + 1.0)),
    "Xdivy": _unless_zero(operator.truediv),
    "Greater": lambda a, b: step(a - b),
    "Less": lambda a, b: step(b - a),
    "GreaterEqual": lambda a, b: 1.0 - step(b - a),
    "LessEqual": lambda a, b: 1.0 - step(a - b),
    "Equal": lambda a, b: is_zero(a - b),
    "NotEqual": lambda a, b: 1.0 - is_zero(a - b),
    "LogicalNot": lambda a: 1.0 - a,
    "LogicalAnd": operator.mul,
    "LogicalOr": lambda a, b: 1.0 - (1.0 - a) * (1.0 - b),
    "SelectV2": select,
    # The analysis is of states at which every value is finite.
    "IsNan": lambda x: x * 0.0,
    "IsInf": lambda x: x * 0.0,
    "IsFinite": lambda x: x * 0.0 + 1.0,
    # These come from gradients that a user's function takes.
    "TanhGrad": lambda y, dy: dy * (1.0 - y * y),
    "SigmoidGrad": lambda y, dy: dy * y * (1.0 - y),
    "SqrtGrad": lambda y, dy: 0.5 * dy / y,
    "RsqrtGrad": lambda y, dy: -0.5 * dy * y * y * y,
    "ReciprocalGrad": lambda y, dy: -dy * y * y,
    "ReluGrad": lambda dy, x: dy * step(x),
}


def _complex_product(a: Complex, b: Complex) -> Complex:
    return Complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _complex_quotient(a: Complex, b: Complex) -> Complex:
    norm = b.real * b.real + b.imag * b.imag
    return _complex_product(a, Complex(b.real / norm, -b.imag / norm))


# Those that are linear with real coefficients act on each part, and need no entry.
COMPLEX: dict[str, Callable[..., Forms | Complex]] = {
    "Complex": lambda real, imag: Complex(*real.program.broadcast(real, imag)),
    "Real": lambda z: z.real,
    "Imag": lambda z: z.imag,
    "Conj": lambda z: Complex(z.real, -z.imag),
    "ComplexAbs": lambda z: _sqrt(z.real * z.real + z.imag * z.imag),
    "Angle": lambda z: _applied(operations.ANGLE, z.imag, z.real),
    "Exp": lambda z: Complex(_exp(z.real) * _cos(z.imag), _exp(z.real) * _sin(z.imag)),
    "Mul": _complex_product,
    "Square": lambda z: _complex_product(z, z),
    "RealDiv": _complex_quotient,
}

"""The nonlinear operations of an `Expression`, on numbers and on intervals.

An interval is a pair of arrays, and the interval form of an operation encloses all its values over
the intervals of its arguments. This is standard interval arithmetic, without directed rounding.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

Interval = tuple[np.ndarray, np.ndarray]

# Five samples follow a function such as exp or tanh while its argument changes by less than this,
# and a power or a logarithm while its argument changes by less than this factor.
_RESOLVED_CHANGE = 4.0
_RESOLVED_RATIO = 8.0


@dataclass(frozen=True, eq=False)
class Operation:
    """A function of one or more numbers.

    Attributes:
        value: The function itself.
        bounds: Its interval form.
        detail: From the interval of its value and those of its arguments, the size of the steps,
            kinks or narrow bends that a few samples of those intervals may miss.
        margin: The coefficients of the sum of its arguments that vanishes where it changes most
            abruptly, as at a threshold. Empty if there is no such place.
        degree: How many factors of its arguments it has, if it is a polynomial; otherwise 0.
        jumps_at_integers: Whether an argument within rounding of an integer must count as that.
    """

    name: str
    value: Callable[..., np.ndarray]
    bounds: Callable[..., Interval]
    detail: Callable[..., np.ndarray] | None = None
    margin: tuple[float, ...] = ()
    degree: int = 0
    jumps_at_integers: bool = False


def _any(first: Interval, *others: Interval) -> Interval:
    return np.full_like(first[0], -np.inf), np.full_like(first[0], np.inf)


def _magnitude(u: Interval) -> Interval:
    low, high = u
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def _whole_span(value: Interval, *arguments: Interval) -> np.ndarray:
    return value[1] - value[0]


def _span_if_wide(value: Interval, u: Interval) -> np.ndarray:
    return np.where(u[1] - u[0] > _RESOLVED_CHANGE, value[1] - value[0], 0.0)


def _span_if_near_zero(value: Interval, u: Interval) -> np.ndarray:
    least, most = _magnitude(u)
    return np.where(most > _RESOLVED_RATIO * least, value[1] - value[0], 0.0)


def _depth_of_kink(value: Interval, u: Interval, other: Interval | None = None) -> np.ndarray:
    low, high = u if other is None else (u[0] - other[1], u[1] - other[0])
    return np.maximum(np.minimum(-low, high), 0.0)


def _monotonic(
    name: str,
    function: Callable[[np.ndarray], np.ndarray],
    domain: tuple[float, float] = (-np.inf, np.inf),
    detail: Callable[..., np.ndarray] = _span_if_wide,
    jumps: bool = False,
) -> Operation:
    def bounds(u: Interval) -> Interval:
        ends = [function(np.clip(end, *domain)) for end in u]
        return np.minimum(*ends), np.maximum(*ends)

    return Operation(name, function, bounds, detail, (1.0,), jumps_at_integers=jumps)


def _even(name: str, function: Callable, detail: Callable = _span_if_wide) -> Operation:
    """For a function that is monotonic in the magnitude of its argument."""
    of_magnitude = _monotonic(name, function).bounds
    return Operation(name, function, lambda u: of_magnitude(_magnitude(u)), detail, (1.0,))


def _wave(name: str, function: Callable[[np.ndarray], np.ndarray], peak: float) -> Operation:
    def holds(u: Interval, phase: float) -> np.ndarray:
        first, last = ((end - phase) / (2 * np.pi) for end in u)
        return np.ceil(first) <= last

    def bounds(u: Interval) -> Interval:
        ends = [function(end) for end in u]
        low = np.where(holds(u, peak + np.pi), -1.0, np.minimum(*ends))
        high = np.where(holds(u, peak), 1.0, np.maximum(*ends))
        return low, high

    return Operation(name, function, bounds, _span_if_wide)


def _product_bounds(u: Interval, v: Interval) -> Interval:
    # An infinite end stands for large numbers, whose product with zero is zero.
    corners = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in u for b in v]
    return functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners)


def _select(condition: np.ndarray, chosen: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.where(condition > 0.5, chosen, other)


def _select_bounds(condition: Interval, chosen: Interval, other: Interval) -> Interval:
    may_hold, may_fail = condition[1] > 0.5, condition[0] < 0.5
    low = np.minimum(np.where(may_hold, chosen[0], np.inf), np.where(may_fail, other[0], np.inf))
    high = np.maximum(np.where(may_hold, chosen[1], -np.inf), np.where(may_fail, other[1], -np.inf))
    return low, high


def _zero_bounds(u: Interval) -> Interval:
    least, most = _magnitude(u)
    return 1.0 * (most == 0), 1.0 * (least == 0)


def _fraction_bounds(u: Interval) -> Interval:
    whole = np.floor(u[0])
    wraps = ~(u[1] - whole < 1)
    return np.where(wraps, 0.0, u[0] - whole), np.where(wraps, 1.0, u[1] - whole)


def _fraction_detail(value: Interval, u: Interval) -> np.ndarray:
    return 1.0 * (np.floor(u[0]) != np.floor(u[1]))


def _angle_bounds(y: Interval, x: Interval) -> Interval:
    corners = [np.arctan2(a, b) for a in y for b in x]
    meets_cut = (x[0] <= 0) & (y[0] <= 0) & (y[1] >= 0)
    low = np.where(meets_cut, -np.pi, functools.reduce(np.minimum, corners))
    high = np.where(meets_cut, np.pi, functools.reduce(np.maximum, corners))
    return low, high


def _pow_bounds(base: Interval, exponent: Interval) -> Interval:
    low, high = _product_bounds((np.log(base[0]), np.log(base[1])), exponent)
    return np.exp(low), np.exp(high)


@functools.lru_cache(maxsize=1024)
def power(exponent: float) -> Operation:
    """u to a constant power."""

    def value(u: np.ndarray) -> np.ndarray:
        return u**exponent

    def bounds(u: Interval) -> Interval:
        if exponent % 2 == 0:
            u = _magnitude(u)
        elif exponent % 1:
            u = np.maximum(u[0], 0.0), np.maximum(u[1], 0.0)
        ends = value(u[0] + 0.0), value(-(0.0 - u[1]) if exponent % 2 == 1 else u[1])
        has_pole = (exponent < 0) & (u[0] < 0) & (u[1] > 0)
        low = np.where(has_pole, -np.inf, np.minimum(*ends))
        high = np.where(has_pole, np.inf, np.maximum(*ends))
        return low, high

    if exponent > 0 and exponent % 1 == 0:
        return Operation(f"power {exponent}", value, bounds, degree=int(exponent))
    return Operation(f"power {exponent}", value, bounds, _span_if_near_zero, (1.0,))


def lookup(table: np.ndarray) -> Operation:
    """The entry of a constant table at a computed place."""

    def places(u: np.ndarray) -> np.ndarray:
        return np.clip(np.nan_to_num(np.rint(u)), 0, len(table) - 1).astype(int)

    def bounds(u: Interval) -> Interval:
        first, last = map(places, u)
        low = np.where(first == last, table[first], table.min())
        high = np.where(first == last, table[first], table.max())
        return low, high

    return Operation(f"lookup {hash(table.tobytes())}", lambda u: table[places(u)], bounds)


def unknown(name: str) -> Operation:
    """Nothing is known of it but what it reads, so its value is NaN and it has no bounds."""
    return Operation(name, lambda u: np.full_like(u, np.nan), _any)


PRODUCT = Operation("product", np.multiply, _product_bounds, degree=2)
SELECT = Operation("select", _select, _select_bounds)
MAXIMUM = Operation(
    "maximum",
    np.maximum,
    lambda u, v: (np.maximum(u[0], v[0]), np.maximum(u[1], v[1])),
    _depth_of_kink,
    (1.0, -1.0),
)
POW = Operation("pow", np.power, _pow_bounds)
ANGLE = Operation("angle", np.arctan2, _angle_bounds)
STEP = _monotonic("step", lambda u: np.heaviside(u, 0.0), detail=_whole_span, jumps=True)
FLOOR = _monotonic("floor", np.floor, detail=_whole_span, jumps=True)
IS_ZERO = Operation("is zero", lambda u: 1.0 * (u == 0), _zero_bounds, None, (1.0,), 0, True)
FRACTION = Operation("fraction", lambda u: u % 1, _fraction_bounds, _fraction_detail, (), 0, True)
ABS = _even("abs", np.abs, _depth_of_kink)
EXP = _monotonic("exp", np.exp)
LOG = _monotonic("log", np.log, (0.0, np.inf), _span_if_near_zero)
SIN = _wave("sin", np.sin, np.pi / 2)
COS = _wave("cos", np.cos, 0.0)

# Functions of one number, by the names of TensorFlow's operations.
UNARY = {
    "Abs": ABS,
    "Exp": EXP,
    "Log": LOG,
    "Sin": SIN,
    "Cos": COS,
    "Floor": FLOOR,
    "Square": power(2.0),
    "Sqrt": power(0.5),
    "Rsqrt": power(-0.5),
    "Reciprocal": power(-1.0),
    "Rint": _monotonic("rint", np.rint, detail=_whole_span),
    "Round": _monotonic("rint", np.rint, detail=_whole_span),
    "Expm1": _monotonic("expm1", np.expm1),
    "Tanh": _monotonic("tanh", np.tanh),
    "Sinh": _monotonic("sinh", np.sinh),
    "Cosh": _even("cosh", np.cosh),
    "Atan": _monotonic("atan", np.arctan),
    "Asinh": _monotonic("asinh", np.arcsinh),
    "Asin": _monotonic("asin", np.arcsin, (-1.0, 1.0)),
    "Acos": _monotonic("acos", np.arccos, (-1.0, 1.0)),
    "Atanh": _monotonic("atanh", np.arctanh, (-1.0, 1.0)),
    "Acosh": _monotonic("acosh", np.arccosh, (1.0, np.inf)),
    "Erf": _monotonic("erf", special.erf),
    "Erfc": _monotonic("erfc", special.erfc),
    "Erfinv": _monotonic("erfinv", special.erfinv, (-1.0, 1.0)),
    "Ndtri": _monotonic("ndtri", special.ndtri, (0.0, 1.0)),
    "Sigmoid": _monotonic("sigmoid", special.expit),
    "Softplus": _monotonic("softplus", lambda u: np.logaddexp(u, 0.0)),
    "BesselI0": _even("i0", special.i0),
    "BesselI0e": _even("i0e", special.i0e),
    "BesselI1": _monotonic("i1", special.i1),
    "BesselI1e": Operation("i1e", special.i1e, _any),
    "Lgamma": Operation("lgamma", special.gammaln, _any),
    "Digamma": Operation("digamma", special.digamma, _any),
}

"""Numbers with as many digits as their errors justify."""

import math

_MOST_DIGITS = 10
_DIGITS_WITHOUT_ERROR = 6
_PLAIN_EXPONENTS = range(-4, 6)


def with_error(value: float, error: float) -> str:
    """`value` with two digits of `error` in brackets: 1.2345(67) is 1.2345 ± 0.0067.

    An error too small to touch the first ten digits is left out.
    """
    if not math.isfinite(value):
        return str(value)
    value += 0.0  # no "-0"
    if not math.isfinite(error):
        return f"{value:.{_DIGITS_WITHOUT_ERROR}g}"
    if error <= abs(value) * 10.0**-_MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g}"
    mantissa, error_exponent = f"{error:.1e}".split("e")
    last_place = int(error_exponent) - 1
    exponent = int(f"{max(abs(value), float(f'{error:.1e}')):e}".split("e")[1])
    if exponent in _PLAIN_EXPONENTS and last_place <= 0:
        exponent = 0
    decimals = exponent - last_place
    shown = round(value / 10.0**exponent, decimals) + 0.0
    bracket = mantissa if decimals == 1 else mantissa.replace(".", "")
    return f"{shown:.{decimals}f}({bracket})" + (f"e{exponent:+03d}" if exponent else "")


def rough(value: float) -> str:
    """Two digits of a diagnostic, or nothing where it does not apply."""
    if math.isnan(value):
        return ""
    return f"{value:.1e}" if value else "0"

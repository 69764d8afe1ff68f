"""Keeping a user's text as text, in places that would read it as a formula or as markup."""

import html
from numbers import Real

_FORMULA_STARTS = ("=", "+", "-", "@")


def csv_text(value: object) -> str:
    """`value` for a CSV cell. An apostrophe goes before text that a spreadsheet would evaluate."""
    text = str(value)
    looks_like_formula = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return f"'{text}" if looks_like_formula and not isinstance(value, Real) else text


def plot_text(value: object) -> str:
    """`value` for Matplotlib, which would typeset whatever lies between two dollar signs."""
    return str(value).replace("$", r"\$")


def html_text(value: object) -> str:
    """`value` for a notebook: no tags, and no mathematics between dollar signs."""
    # MathJax pairs delimiters only within one element.
    return html.escape(str(value)).replace("$", "<span>$</span>")

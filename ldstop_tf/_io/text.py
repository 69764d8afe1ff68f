"""Keeping a user's text as text, in places that would read it as a formula or as markup."""

import html
import sys
from numbers import Real

_FORMULA_STARTS = ("=", "+", "-", "@")
_SPELT = {"λ": "lambda", "−": "-", "±": "+/-", "×": "x", "≥": ">=", "≤": "<=", "∞": "inf"}


def csv_text(value: object) -> str:
    """`value` for a CSV cell. An apostrophe goes before text that a spreadsheet would evaluate."""
    text = str(value)
    looks_like_formula = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return f"'{text}" if looks_like_formula and not isinstance(value, Real) else text


def printable(text: str) -> str:
    """`text` with Greek and signs spelt out, where standard output cannot encode them."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    spelt = (
        character if character.encode(encoding, "ignore") else _SPELT.get(character, character)
        for character in text
    )
    return "".join(spelt).encode(encoding, "backslashreplace").decode(encoding)


def plot_text(value: object) -> str:
    """`value` for Matplotlib, which would typeset whatever lies between two dollar signs."""
    return str(value).replace("$", r"\$")


def html_text(value: object) -> str:
    """`value` for a notebook: no tags, and no mathematics between dollar signs."""
    # MathJax pairs delimiters only within one element.
    return html.escape(str(value)).replace("$", "<span>$</span>")

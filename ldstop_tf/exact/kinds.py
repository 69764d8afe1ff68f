"""Telling processes apart by what they offer, so that no simulation code is imported."""

from typing import Any


def is_listed(process: Any) -> bool:
    """Whether it is a chain or jump process given by a matrix."""
    return hasattr(process, "labelled")


def is_local(process: Any) -> bool:
    """Whether it is a chain or jump process given by a rule."""
    return hasattr(process, "moves") and not is_listed(process)


def is_diffusion(process: Any) -> bool:
    """Whether it is a diffusion."""
    return hasattr(process, "periods") and not (is_listed(process) or is_local(process))

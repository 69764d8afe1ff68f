"""Telling processes apart by what they offer."""

from typing import TypeGuard

import numpy as np

from ldstop_tf.errors import InputError
from ldstop_tf.processes.diffusion import Diffusion
from ldstop_tf.processes.listed import JumpProcess, MarkovChain
from ldstop_tf.processes.local import LocalChain, LocalJumpProcess

Listed = MarkovChain | JumpProcess
Local = LocalChain | LocalJumpProcess


def require_plain(process: object) -> None:
    """Raise for what these solvers would pass over in silence."""
    if getattr(process, "ends", ()):
        raise InputError(
            "`ld.exact` does not cover killed processes. Take the top eigenvalue of the tilted "
            "matrix without the states where paths end."
        )
    is_driven = getattr(process, "jump_rule", None) or getattr(process, "time_period", None)
    if is_driven or np.isfinite(getattr(process, "reflecting_walls", np.inf)).any():
        raise InputError(
            "`ld.exact` does not cover a diffusion with `bounds`, `jumps` or `cycle`. Compare the "
            "default fit with `compile(sampled=True)`, which is another route."
        )


def is_listed(process: object) -> TypeGuard[Listed]:
    """Whether it is a chain or jump process given by a matrix."""
    return hasattr(process, "labelled")


def is_local(process: object) -> TypeGuard[Local]:
    """Whether it is a chain or jump process given by a rule."""
    return hasattr(process, "moves") and not is_listed(process)


def is_diffusion(process: object) -> TypeGuard[Diffusion]:
    """Whether it is a diffusion."""
    return hasattr(process, "periods") and not (is_listed(process) or is_local(process))

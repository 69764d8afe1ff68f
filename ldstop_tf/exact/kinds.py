"""Telling processes apart by what they offer."""

from typing import TypeGuard

from ldstop_tf.processes.diffusion import Diffusion
from ldstop_tf.processes.listed import JumpProcess, MarkovChain
from ldstop_tf.processes.local import LocalChain, LocalJumpProcess

Listed = MarkovChain | JumpProcess
Local = LocalChain | LocalJumpProcess


def is_listed(process: object) -> TypeGuard[Listed]:
    """Whether it is a chain or jump process given by a matrix."""
    return hasattr(process, "labelled")


def is_local(process: object) -> TypeGuard[Local]:
    """Whether it is a chain or jump process given by a rule."""
    return hasattr(process, "moves") and not is_listed(process)


def is_diffusion(process: object) -> TypeGuard[Diffusion]:
    """Whether it is a diffusion."""
    return hasattr(process, "periods") and not (is_listed(process) or is_local(process))

"""Runs NumPy code on tensors, through NumPy's dispatch protocols. No global setting changes."""

from ldstop_tf._backend.arrays.indexing import NotCoveredError
from ldstop_tf._backend.arrays.stand_in import StandIn, needs_stand_ins, unwrapped

__all__ = ["NotCoveredError", "StandIn", "needs_stand_ins", "unwrapped"]

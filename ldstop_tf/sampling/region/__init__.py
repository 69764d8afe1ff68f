"""Sums over the states of a rule: all of them, or a region that holds the driven process."""

from ldstop_tf.sampling.region.choice import region_solver
from ldstop_tf.sampling.region.listing import most_listed

__all__ = ["most_listed", "region_solver"]

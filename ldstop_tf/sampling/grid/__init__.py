"""Diffusions in one to three dimensions, summed on grids and extrapolated to the continuum."""

from ldstop_tf.sampling.grid.separated import separated_solver
from ldstop_tf.sampling.grid.solver import grid_solver

__all__ = ["grid_solver", "separated_solver"]

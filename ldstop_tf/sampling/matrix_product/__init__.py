"""Chains of sites, summed with exp V as a matrix product that is improved site by site."""

from ldstop_tf.sampling.matrix_product.chain import read_chain
from ldstop_tf.sampling.matrix_product.solver import MatrixProductSolver

__all__ = ["MatrixProductSolver", "read_chain"]

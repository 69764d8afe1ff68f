"""Controls: the Keras models that steer a process. Leave `control` out to get a good one."""

from ldstop_tf.controls.base import Control, Drift, Potential, Transitions
from ldstop_tf.controls.deep_lattice import DeepLatticePotential
from ldstop_tf.controls.densities import Density, Family, Tilted
from ldstop_tf.controls.drifts import (
    FourierDrift,
    LinearDrift,
    NeuralDrift,
    PolynomialDrift,
    RationalDrift,
)
from ldstop_tf.controls.grids import GridPotential
from ldstop_tf.controls.lattices import (
    ConvPotential,
    LatticePotential,
    PairPotential,
    PatternPotential,
)
from ldstop_tf.controls.matrix_product import MatrixProductPotential
from ldstop_tf.controls.messages import MessagePotential
from ldstop_tf.controls.particles import ParticlePotential
from ldstop_tf.controls.potentials import (
    CountPotential,
    FourierPotential,
    NeuralPotential,
    QuadraticPotential,
)
from ldstop_tf.controls.regions import RegionPotential
from ldstop_tf.controls.splines import SplinePotential
from ldstop_tf.controls.tables import RateTable, TablePotential, TransitionTable
from ldstop_tf.controls.widened import WidenedPotential

__all__ = [
    "Control",
    "ConvPotential",
    "CountPotential",
    "DeepLatticePotential",
    "Density",
    "Drift",
    "Family",
    "FourierDrift",
    "FourierPotential",
    "GridPotential",
    "LatticePotential",
    "LinearDrift",
    "MatrixProductPotential",
    "MessagePotential",
    "NeuralDrift",
    "NeuralPotential",
    "PairPotential",
    "ParticlePotential",
    "PatternPotential",
    "PolynomialDrift",
    "Potential",
    "QuadraticPotential",
    "RateTable",
    "RationalDrift",
    "RegionPotential",
    "SplinePotential",
    "TablePotential",
    "Tilted",
    "TransitionTable",
    "Transitions",
    "WidenedPotential",
]

"""Controls: the Keras models that steer a process. Leave `control` out to get a good one."""

from ldstop_tf.controls.base import Control, Drift, Potential, Transitions
from ldstop_tf.controls.densities import Density, Family, Tilted
from ldstop_tf.controls.drifts import (
    FourierDrift,
    LinearDrift,
    NeuralDrift,
    PolynomialDrift,
    RationalDrift,
)
from ldstop_tf.controls.lattices import (
    ConvPotential,
    LatticePotential,
    PairPotential,
    PatternPotential,
)
from ldstop_tf.controls.particles import ParticlePotential
from ldstop_tf.controls.potentials import (
    CountPotential,
    FourierPotential,
    NeuralPotential,
    QuadraticPotential,
)
from ldstop_tf.controls.splines import SplinePotential
from ldstop_tf.controls.tables import RateTable, TablePotential, TransitionTable

__all__ = [
    "Control",
    "ConvPotential",
    "CountPotential",
    "Density",
    "Drift",
    "Family",
    "FourierDrift",
    "FourierPotential",
    "LatticePotential",
    "LinearDrift",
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
    "SplinePotential",
    "TablePotential",
    "Tilted",
    "TransitionTable",
    "Transitions",
]

"""Ready-made many-body processes. Each has methods that give its usual observables."""

from ldstop_tf.models.active import ActiveBrownian
from ldstop_tf.models.constrained import East, FredricksonAndersen
from ldstop_tf.models.exclusion import Exclusion
from ldstop_tf.models.linear import LinearDiffusion
from ldstop_tf.models.particles import Particles
from ldstop_tf.models.reactions import ReactionNetwork
from ldstop_tf.models.spins import ContactProcess, GlauberIsing

__all__ = [
    "ActiveBrownian",
    "ContactProcess",
    "East",
    "Exclusion",
    "FredricksonAndersen",
    "GlauberIsing",
    "LinearDiffusion",
    "Particles",
    "ReactionNetwork",
]

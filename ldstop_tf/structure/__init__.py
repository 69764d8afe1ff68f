"""What can be proved about a user's function from its traced graph.

Probes can refute a property but never establish it, because large deviations live where probes do
not go. So `translation` turns the graph into an `Expression`, which shows for all states which
coordinates each term reads, and which values it can take.
"""

from ldstop_tf.structure.expression import Expression
from ldstop_tf.structure.translation import UnreadableError, expression_of

__all__ = ["Expression", "UnreadableError", "expression_of"]

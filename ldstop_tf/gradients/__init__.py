"""Ways to improve a control. `compile(gradient=...)` takes one of these, or its name.

| Name | Object | For |
|---|---|---|
| `"newton"` | `Newton()` | every process; the default, and by far the most accurate |
| `"pathwise"` | `Pathwise()` | diffusions and reparameterised IID laws |
| `"adjoint"` | `Adjoint()` | the same, with long horizons |
| `"score"` | `Score()` | every process |
| `"actor_critic"` | `ActorCritic()` | every process, with short horizons |
"""

from ldstop_tf.core.methods import Method
from ldstop_tf.gradients.actor_critic import ActorCritic
from ldstop_tf.gradients.base import BaseMethod, Gradient, Job
from ldstop_tf.gradients.newton import Newton
from ldstop_tf.gradients.pathwise import Adjoint, Pathwise
from ldstop_tf.gradients.score import Score
from ldstop_tf.inputs import options

__all__ = [
    "ActorCritic",
    "Adjoint",
    "BaseMethod",
    "Gradient",
    "Job",
    "Method",
    "Newton",
    "Pathwise",
    "Score",
    "get",
]

_BY_NAME = {
    "newton": Newton,
    "pathwise": Pathwise,
    "adjoint": Adjoint,
    "score": Score,
    "actor_critic": ActorCritic,
}


def get(gradient: object) -> Gradient:
    """The `Gradient` for a name; a `Gradient` is returned as it is."""
    if isinstance(gradient, Gradient):
        return gradient
    if isinstance(gradient, type) and issubclass(gradient, Gradient):
        return gradient()
    return _BY_NAME[str(options.one_of("gradient", gradient, _BY_NAME))]()

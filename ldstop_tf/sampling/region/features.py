"""States beside the thresholds and narrow bumps of a rule's functions, which leaps would skip."""

import numpy as np
import tensorflow as tf

from ldstop_tf.processes.rule import Rule
from ldstop_tf.structure import UnreadableError, expression_of
from ldstop_tf.structure.switches import find_switches

_OFFSETS = np.array([0, 1, -1, 2, -2, 4, -4, 16, -16])  # from a feature, in steps
_TYPICAL_STATES, _MOST_FEATURES = 64, 48


def feature_states(
    rule: Rule, unit: np.ndarray, steps: np.ndarray, start: np.ndarray, reached: np.ndarray
) -> np.ndarray:
    """Those that whole `steps` lead to from `start`, within the extent of the `reached` states.

    All states are flat, and in multiples of `unit`.
    """

    def functions(x: tf.Tensor) -> tuple[tf.Tensor, ...]:
        weights = rule.weights(x)
        return rule.f(x), weights, rule.g(x, weights)

    try:
        expression = expression_of(functions, rule.shape)
    except UnreadableError:
        return reached[:0]

    mixtures = np.random.RandomState(0).standard_normal((_TYPICAL_STATES, len(steps)))
    typical = start + mixtures @ steps
    switches = find_switches(expression, np.arange(expression.width), typical * unit)
    features = np.unique(np.rint(switches.states / unit), axis=0, return_index=True)[1]
    features = np.sort(features)[:_MOST_FEATURES]

    across = switches.directions[features] / unit
    across /= np.abs(across).max(axis=1, keepdims=True)
    wanted = switches.states[features, None] / unit + _OFFSETS[:, None] * across[:, None]

    # The second pass takes up what rounding has left, where several moves share one direction.
    states, inverse = np.broadcast_to(start, wanted.shape), np.linalg.pinv(steps)
    states = states + np.rint((wanted - states) @ inverse) @ steps
    for step in steps[steps.any(axis=1)]:
        states = states + np.rint((wanted - states) @ step / (step @ step))[..., None] * step

    states = np.unique(states.reshape(-1, len(start)), axis=0)
    is_within = (reached.min(axis=0) <= states) & (states <= reached.max(axis=0))
    return states[is_within.all(axis=1)]

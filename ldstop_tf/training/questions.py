"""Checks on what users ask about a finite time."""

import numpy as np
from numpy.typing import ArrayLike

from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.core.events import Start
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options, values
from ldstop_tf.schedules import MOST_POINTS
from ldstop_tf.training import plan

STATIONARY = "stationary"


def columns(simulator: Simulator, **given: ArrayLike | None) -> dict[str, np.ndarray]:
    """The arguments that are not None, broadcast together and flattened."""
    arrays = {}
    for name, value in given.items():
        if value is not None:
            is_infinite = name in ("above", "below") and np.isinf(np.asarray(value, float))
            arrays[name] = options.finite_array(name, np.where(is_infinite, 0.0, value))
            arrays[name] = np.where(is_infinite, value, arrays[name]).astype(float)
    try:
        flat = [part.ravel() for part in np.broadcast_arrays(*arrays.values())]
    except ValueError:
        shapes = " and ".join(f"{name} has shape {part.shape}" for name, part in arrays.items())
        raise InputError(
            f"{shapes}, which do not go together. Give lists of one length, or a number for all "
            "but one."
        ) from None
    found = dict(zip(arrays, flat, strict=True))
    if "horizon" not in found or not found["horizon"].size:
        raise InputError("Nothing was asked. Give a `horizon`, and at least one value of each.")
    options.within_limit("The number of values asked for", flat[0].size, "Use fewer.", MOST_POINTS)
    for horizon in np.unique(found["horizon"]).tolist():
        options.positive("horizon", horizon)
        if not (simulator.space.continuous_time or simulator.refinable()):
            options.count("In discrete time, horizon", horizon)
    if "above" in found and "below" in found and np.any(found["above"] > found["below"]):
        raise InputError(
            "`above` is larger than `below`. Together they are the interval above ≤ A ≤ below: "
            "swap them, or ask for each tail by itself."
        )
    return found


def read_start(simulator: Simulator, start: object) -> Start:
    space, labels = simulator.space, simulator.traits.labels
    if start is None or space.kind == "iid":
        return Start(plan.own_starts(simulator.dynamics))
    if isinstance(start, str) and (labels is None or start == STATIONARY):
        options.one_of("start", start, [STATIONARY])
        return Start(None)
    if labels is not None:
        states = values.locate_states(labels, start, "start")
    else:
        phases = bool(simulator.traits.cycle)
        states = options.state_batch("start", start, (space.size - 1,) if phases else space.shape)
        states = np.pad(states, [(0, 0), (0, 1)]) if phases else states
    if not len(states):
        raise InputError("`start` holds no states. Give at least one.")
    if not simulator.dynamics.search.is_alive(states).all():
        raise InputError("`start` holds a state where paths end. Give states that are alive.")
    simulator.dynamics.checks.inspect(states)
    return Start(states)

"""Checks on what users pass to the trainer."""

import json
from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf
from numpy.typing import ArrayLike

from ldstop_tf.controls import Control
from ldstop_tf.core.point import Point
from ldstop_tf.core.settings import Settings
from ldstop_tf.errors import InputError, InputWarning, warn_at_caller
from ldstop_tf.inputs import options
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.observable import Observable
from ldstop_tf.results.merging import DETAILS, differences
from ldstop_tf.results.result import Result
from ldstop_tf.schedules import Grid

MOST_TRAJECTORIES = 10**7


def require_parts(process: object, observable: object, control: object) -> None:
    """Raise unless each is an instance of its class."""
    if not isinstance(process, Process):
        raise TypeError(
            f"process must be an ldstop_tf process, not {_name(process)}. Wrap it: "
            "ld.MarkovChain(matrix), ld.MarkovChain.random_walk(graph) or ld.IID(distribution)."
        )
    if not (observable is None or isinstance(observable, Observable)):
        raise TypeError(
            f"observable must be an ld.Observable, not {_name(observable)}. Wrap it: "
            "ld.Observable(f=...) or ld.Observable(g=...)."
        )
    if not (control is None or isinstance(control, Control)):
        raise TypeError(
            f"control must be an instance from ld.controls, not {_name(control)}. Wrap a Keras "
            "model as ld.controls.Potential(model) or ld.controls.Drift(model)."
        )


def _name(value: object) -> str:
    return f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__


def require_trainable(solved_control: Control | None) -> None:
    """Raise if the user gave a control that only a deterministic solver can fill."""
    if solved_control is not None:
        raise InputError(
            f"{type(solved_control).__name__} is solved for, not trained. Leave out `sampled`, the "
            "gradient, the paper's settings, a concurrent schedule and any `train_step`; or choose "
            "another control."
        )


def warn_if_unused(solved_control: Control | None, points: Sequence[Point]) -> None:
    """Say so if the default fit did not turn to the solver of the control that the user gave."""
    if solved_control is None:
        return

    kinds = tuple(kind.__name__ for kind in type(solved_control).__mro__)
    methods = [p.method for p in points if p.is_usable and not p.control.startswith(kinds)]
    if methods:
        warn_at_caller(
            f"{type(solved_control).__name__} was not used, since another method suits this "
            f"problem: {methods[0]}. Leave `control` out.",
            InputWarning,
        )


def precision(dtype: object) -> str:
    """The name of a floating-point type."""
    name = dtype if isinstance(dtype, str) else tf.as_dtype(dtype).name
    return options.one_of("dtype", name, ["float64", "float32"])


def checked(given: Settings, step_time: float) -> Settings:
    """The user's values as plain numbers, or an error."""
    counts = ("epochs", "trajectories", "average_last")
    values: dict[str, Any] = {
        name: options.count(name, value)
        if name in counts
        else options.positive(name, value, or_zero=name in ("atol", "rtol"))
        for name, value in vars(given).items()
        if value is not None
    }
    settings = Settings(**values)
    options.within_limit(
        "`trajectories`", settings.trajectories or 0, "Use fewer.", MOST_TRAJECTORIES
    )
    steps = (settings.horizon or 0) / step_time
    options.within_limit("The number of steps in `horizon`", steps, "Shorten it.")
    if (settings.average_last or 0) > (settings.epochs or float("inf")):
        raise InputError(
            f"average_last={settings.average_last} is more than epochs={settings.epochs}. "
            "Average fewer epochs, or run more."
        )
    if settings.has_tolerance and not (settings.atol or settings.rtol):
        raise InputError("atol and rtol cannot both be 0. Make one positive, or leave them out.")
    return settings


def describe_optimizer(optimizer: keras.Optimizer | None) -> dict[str, object] | None:
    """Its class and the options that are set, as plain values."""
    if optimizer is None:
        return None
    config = optimizer.get_config()
    kept = {name: value for name, value in config.items() if value is not None and name != "name"}
    return json.loads(json.dumps({"class": type(optimizer).__name__, **kept}, default=str))


def points_to_refine(
    result: object, k: ArrayLike | None, problem: dict[str, str], details: dict[str, str]
) -> list[Point]:
    """The points asked for, of a result that must belong to `problem`."""
    if not isinstance(result, Result):
        raise TypeError(f"refine takes the Result that `fit` returned, not {_name(result)}.")
    differing = differences([problem, result.problem], [details, result.settings.get(DETAILS)])
    if differing:
        raise InputError(
            f"This result comes from another {' and '.join(differing)}. Refine it with a trainer "
            "that is made and compiled as the one that fitted it."
        )
    if k is None:
        return list(result.points)
    return list({point.k: point for point in map(result.point, Grid(k).k)}.values())

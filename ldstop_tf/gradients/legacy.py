"""Gradients written for version 0.1, whose `bind` took `(simulator, runtime, settings, seed)`.

Such a `bind` gets those four parts of the job. The library's own gradients and methods take them
back in place of a job, so that it can delegate to them or subclass them.
"""

import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar, cast

from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.core.methods import Limits, Method
from ldstop_tf.errors import InputError

if TYPE_CHECKING:
    from ldstop_tf.gradients.base import Gradient, Job

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PARTS = ("simulator", "runtime", "settings", "seed")
_REMOVED_HOOKS = ("warm_up", "settled", "unsettled", "looks_past_edge", "own_fault")
_job_being_bound: "ContextVar[Job]" = ContextVar("job_being_bound")


def bind(gradient: "Gradient", job: "Job") -> Method:
    """The gradient's method for this job, whichever form its `bind` has."""
    own_bind: Callable[..., Method] = gradient.bind
    if _accepts(own_bind, job):
        return own_bind(job)

    token = _job_being_bound.set(job)
    try:
        method = own_bind(job.simulator, job.mean.runtime, job.settings, job.mean.seed)
    finally:
        _job_being_bound.reset(token)

    return _with_current_protocol(method)


def _accepts(function: Callable[..., object], *arguments: object) -> bool:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    return True


def _with_current_protocol(method: Method) -> Method:
    """Honour the limits that were attributes, and refuse hooks that would never be called."""
    hooks = [name for name in _REMOVED_HOOKS if name in dir(method)]
    if not _accepts(getattr(method, "begin", lambda: None), 0.0, None):
        hooks.append("begin")
    if hooks or not hasattr(method, "limits"):
        raise InputError(
            f"{type(method).__name__} replaces the inner workings of a method of version 0.1 "
            f"({', '.join(hooks) or 'its walkers'}). Subclass `ld.gradients.BaseMethod`, which "
            "needs only `compute`; its `outlook` and `fault` say when training has settled."
        )

    method.limits = Limits(
        getattr(method, "most_epochs", method.limits.most_epochs),
        getattr(method, "tolerated_gap", method.limits.tolerated_gap),
    )
    return method


def takes_parts_of_a_job(function: _Function) -> _Function:
    """Let a `bind` or a constructor take the four arguments of version 0.1 in place of its job."""

    @functools.wraps(function)
    def wrapper(self: object, *arguments: Any, **keywords: Any) -> Any:
        if not ("simulator" in keywords or (arguments and isinstance(arguments[0], Simulator))):
            return function(self, *arguments, **keywords)

        parts = dict(zip(_PARTS, arguments, strict=False))
        parts |= {name: keywords.pop(name) for name in _PARTS[len(arguments) :]}
        job = _job_being_bound.get()
        job.mean.runtime = parts["runtime"]
        job.mean.seed = parts["seed"]
        job = job._replace(simulator=parts["simulator"], settings=parts["settings"])
        return function(self, job, *arguments[len(_PARTS) :], **keywords)

    return cast(_Function, wrapper)

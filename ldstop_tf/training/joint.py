"""Several observables at once, as one scalar problem for each k."""

import contextlib
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Sequence

import keras
import numpy as np
from numpy.typing import ArrayLike

from ldstop_tf.callbacks.line import ProgressLine
from ldstop_tf.core.clock import Clock
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import DIVERGED, OK, Point
from ldstop_tf.errors import ConvergenceWarning, DivergenceWarning, InputError
from ldstop_tf.inputs import options
from ldstop_tf.processes.observable import Observable, Stack
from ldstop_tf.results.digits import with_error
from ldstop_tf.results.joint import Ray, Typical
from ldstop_tf.results.result import Result
from ldstop_tf.schedules import MOST_POINTS
from ldstop_tf.training.hooks import Hooks
from ldstop_tf.training.relay import Recorders, RelayedHooks

Callbacks = Sequence[keras.callbacks.Callback]
# From an observable, k, the seconds, the callbacks, what makes their hooks, and whether its driven
# process is wanted.
FitOne = Callable[[Observable, float, float | None, Callbacks, Callable[..., Hooks], bool], Result]

_LEAST_STEP, _MOST_STEP = 1e-5, 0.1  # across k, as a share of its length


class _StoppedError(Exception):
    """A callback has set `stop_sweep`, so the present k is left unfinished."""


def read_k(k: ArrayLike, count: int) -> np.ndarray:
    form = (
        f"For a stack of {count} observables, k is one row of {count} numbers for each point, such "
        "as `list(itertools.product(k1, k2))`."
    )
    try:
        points = np.atleast_2d(options.finite_array("k", list(k) if hasattr(k, "__next__") else k))  # type: ignore[arg-type]
    except TypeError:
        raise InputError(form) from None
    if points.shape[-1] != count or not points.size:
        raise InputError(f"k has shape {points.shape}. {form}")
    options.within_limit(
        "The number of values of k", points.size / count, "Use fewer.", MOST_POINTS
    )
    return points.reshape(-1, count) + 0.0


class JointSweep:
    """λ(k) is that of the observable k·A at 1, which also gives the slope along k.

    The other slopes come from λ on both sides. It is convex, so they lie between the two secants.
    """

    def __init__(
        self,
        stack: Stack,
        fit_one: FitOne,
        hooks: Hooks,
        recorders: Recorders,
        clock: Clock,
        data_noise: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.stack, self._fit_one, self.hooks, self.clock = stack, fit_one, hooks, clock
        self._recorders = recorders
        self._data_noise = data_noise  # from k to the errors of a, if they are only those of data
        self.size = len(stack.components)
        self.typical = Typical(*(np.full([self.size] * axes, np.nan) for axes in (1, 1, 2, 2)))
        self._origin: Result | None = None
        self._points = np.zeros((0, self.size))
        self._finished: dict[tuple[float, ...], Ray] = {}

    @property
    def rays(self) -> list[Ray]:
        """Those that are finished, in the order given."""
        rows = map(tuple, self._points.tolist())
        return [self._finished[k] for k in rows if k in self._finished]

    def _fitted(
        self, direction: np.ndarray, k: float, share: float, is_kept: bool = False
    ) -> Result:
        if self.hooks.trainer.stop_sweep:
            raise _StoppedError

        seconds = max(self.clock.left * share, 1e-9) if self.clock.is_limited else None
        callbacks = self._recorders.callbacks(direction, k, is_kept)
        hooks = functools.partial(
            RelayedHooks, stack=self.hooks, direction=direction, is_reported=is_kept
        )
        with warnings.catch_warnings():  # the sweep over the stack gives its own
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", DivergenceWarning)
            observable = self.stack.along(direction.tolist())
            result = self._fit_one(observable, k, seconds, callbacks, hooks, is_kept)

        if not result.points:
            raise _StoppedError
        self._recorders.label(direction, k)
        return result

    def run(self, points: np.ndarray, line: ProgressLine, publish: Callable[[], object]) -> None:
        """As for one observable, k = 0 comes first. `publish` is called after each k."""
        self._points = points
        rows = sorted(dict.fromkeys(map(tuple, points.tolist())), key=any)
        line.total = len(rows)

        with contextlib.suppress(_StoppedError):
            for place, k in enumerate(rows):
                if self.hooks.trainer.stop_sweep:
                    return
                line.tell(f"k=({', '.join(f'{each:g}' for each in k)})")
                self.hooks.k_begin(k)

                if self._origin is None:
                    with self.clock.share(self.size / (self.size + len(rows))):
                        self._find_typical(has_origin=not any(k))
                with self.clock.share(1 / (len(rows) - place)):
                    ray = self._finished[k] = self._ray(np.array(k))

                publish()
                point = ray.result.points[0]
                self.hooks.k_end(point, k=k, a=ray.a.copy(), a_err=ray.a_err.copy())
                scgf = with_error(point.scgf, point.scgf_err)
                line.finish(f"k={ray.k}  scgf={scgf}", point.status != OK)

    def _find_typical(self, has_origin: bool) -> None:
        """Each covariance comes from the variance of a sum."""
        (value, value_err, covariance, errors), unit = self.typical, np.eye(self.size)
        pairs = [
            *zip(range(self.size), range(self.size), strict=True),
            *itertools.combinations(range(self.size), 2),
        ]
        for place, (i, j) in enumerate(pairs):
            direction = unit[i] if i == j else (unit[i] + unit[j]) / self._spreads
            result = self._fitted(
                direction, 0.0, 1 / (len(pairs) - place), has_origin and not place
            )
            self._origin = self._origin or result
            variance, error = result.asymptotic_variance, result.asymptotic_variance_err
            if i == j:
                value[i], value_err[i] = result.typical_value, result.typical_value_err
            else:
                squares, product = direction[[i, j]] ** 2, 2 * direction[i] * direction[j]
                variance = (variance - squares @ covariance[[i, j], [i, j]]) / product
                error = (error + squares @ errors[[i, j], [i, j]]) / product
            covariance[i, j] = covariance[j, i] = variance
            errors[i, j] = errors[j, i] = error if result.status[0] == OK else np.inf

    @property
    def _spreads(self) -> np.ndarray:
        """The unit of each observable."""
        variances, sizes = np.diag(self.typical.covariance), np.abs(self.typical.value)
        return np.where(
            variances > 1e-20 * sizes**2,
            np.sqrt(np.abs(variances)),
            np.where(sizes > 0, sizes, 1.0),
        )

    def _ray(self, k: np.ndarray) -> Ray:
        if not k.any() and self._origin is not None:
            return Ray(k, self.typical.value, self.typical.value_err, self._origin)
        fits = 2 * self.size - 1
        result, (a, errors) = self._fitted(k, 1.0, 1 / fits, True), np.full((2, self.size), np.nan)
        point, scaled = result.points[0], np.abs(k) * self._spreads
        if not np.isfinite(point.scgf):
            if point.status == DIVERGED:
                point = point.replace(reason=Fault.INFINITE_JOINTLY.reason())
            return Ray(k, a, errors, result.with_points([point]))
        share = np.clip(math.sqrt(point.scgf_err / (point.scale + 1e-300)), _LEAST_STEP, _MOST_STEP)
        if self._data_noise is not None:  # neighbours share that noise, so the step may be short
            share = _LEAST_STEP
        others = np.arange(self.size) != scaled.argmax()
        for place, axis in enumerate(np.flatnonzero(others)):
            step = share * scaled.max() / self._spreads[axis] * np.eye(self.size)[axis]
            ahead, behind = (
                self._fitted(k + way * step, 1.0, 1 / (fits - 2 * place - turn)).points[0]
                for turn, way in ((1, 1), (2, -1))
            )
            a[axis], errors[axis] = _slope(behind, point, ahead, step[axis])
        a[~others] = (point.a - k[others] @ a[others]) / k[~others]
        errors[~others] = (point.a_err + np.abs(k[others]) @ errors[others]) / np.abs(k[~others])
        if not np.isfinite(errors).all():
            result = result.with_points([point.doubted(Fault.NO_SLOPE)])
        if self._data_noise is not None:
            errors = self._data_noise(k)
        return Ray(k, a, errors, result)


def _slope(behind: Point, here: Point, ahead: Point, step: float) -> tuple[float, float]:
    """With an error of which three reach the secants."""
    if behind.status != OK or ahead.status != OK:
        return (ahead.scgf - behind.scgf) / (2 * step), np.nan
    bend = abs(ahead.scgf - 2 * here.scgf + behind.scgf)
    noise = math.hypot(ahead.scgf_err, behind.scgf_err) + 1e-15 * abs(here.scgf)
    return (ahead.scgf - behind.scgf) / (2 * step), (bend / 3 + noise) / (2 * step)

"""Reading the matrices of a linear diffusion off its functions."""

from dataclasses import dataclass

import numpy as np

from ldstop_tf.errors import InputError
from ldstop_tf.processes.diffusion import Diffusion
from ldstop_tf.processes.observable import Observable

PROBE_SCALES = 10.0 ** np.arange(-3, 5)
PROBES_A_SCALE = 128
PROBE_TOLERANCE = 1e-6  # lets float32 through


class NotLinearError(InputError):
    """The diffusion is not linear, or its observable is not quadratic."""


@dataclass(frozen=True)
class LinearModel:
    """Drift A x + a, constant D = σσᵀ, f = ½ x·Q x + q·x + f0 and g = G x + g0."""

    A: np.ndarray
    a: np.ndarray
    D: np.ndarray
    Q: np.ndarray
    q: np.ndarray
    f0: float
    G: np.ndarray
    g0: np.ndarray


def read_linear_model(process: Diffusion, observable: Observable) -> LinearModel:
    """Fit the model at the origin and the unit vectors, then test it near and far."""
    if np.any(process.periods):
        raise _refusal("it has periodic coordinates")
    with np.errstate(all="ignore"):
        model = _fit(process, observable)
        rng = np.random.default_rng(0)
        for scale in PROBE_SCALES:
            x = scale * rng.standard_normal((PROBES_A_SCALE, model.a.size))
            x[::2] += process.x0
            _require_match(model, x, *process.tabulate(observable, x))
    return model


def _fit(process: Diffusion, observable: Observable) -> LinearModel:
    units = np.eye(len(process.periods))
    (a,), (noise,), (f0,), (g0,) = process.tabulate(observable, 0 * units[:1])
    drift, _, f_ahead, g = process.tabulate(observable, units)
    f_pairs = np.array([process.tabulate(observable, units + unit)[2] for unit in units])
    Q = f_pairs - f_ahead - f_ahead[:, None] + f0
    q = f_ahead - f0 - np.diag(Q) / 2
    return LinearModel((drift - a).T, a, noise @ noise.T, (Q + Q.T) / 2, q, f0, (g - g0).T, g0)


def _require_match(
    model: LinearModel,
    x: np.ndarray,
    drift: np.ndarray,
    noise: np.ndarray,
    f: np.ndarray,
    g: np.ndarray,
) -> None:
    quadratic = np.sum(x @ model.Q * x, axis=1) / 2
    claims = {
        "its drift is not linear": (drift, [x @ model.A.T, model.a]),
        "its noise depends on the state": (noise @ noise.transpose(0, 2, 1), [model.D]),
        "`f` is not quadratic": (f, [quadratic, x @ model.q, np.asarray(model.f0)]),
        "`g` is not linear": (g, [x @ model.G.T, model.g0]),
    }
    for fault, (actual, terms) in claims.items():
        size = sum(np.abs(term).max() for term in terms)
        if not np.abs(actual - sum(terms)).max() <= PROBE_TOLERANCE * size < np.inf:
            raise _refusal(fault)


def _refusal(fault: str) -> NotLinearError:
    return NotLinearError(
        f"The Riccati solver cannot take this diffusion: {fault}. In one or two dimensions use "
        "`ld.exact.scgf_grid`; in more, check a result with `trainer.refine`."
    )

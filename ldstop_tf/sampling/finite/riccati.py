"""E[exp(k S)] of a linear diffusion with a quadratic observable, from the Riccati equation.

With y = (z, 1), where z is the state, the Feynman–Kac equation has the solution
u = exp(yᵀ P y / 2 + c), in which P′ = AᵀP + P A + P D P + Q and c′ = tr(D P) / 2. The flow over a
short time comes from the exponential of the Hamiltonian matrix, and is doubled up to the horizon.
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg, special

from ldstop_tf.core.events import Finding, Question, Start, Sums
from ldstop_tf.sampling.gaussian import (
    REACHES,
    DrivenGaussian,
    GaussianSolver,
    LinearModel,
    UnstableError,
    read_model,
)

_METHOD = "Riccati equation"
_EPS = float(np.finfo(float).eps)
_SHORT = 0.25  # the first time step, times the fastest rate; nothing diverges so soon


class _DivergenceError(Exception):
    """A Gaussian integral is infinite."""


class _Flow(NamedTuple):
    """A weighted normal step: from y to the mean `transfer @ y`, with exp(yᵀ form y / 2 + c)."""

    transfer: np.ndarray
    covariance: np.ndarray
    form: np.ndarray
    constant: float

    def then(self, later: "_Flow") -> "_Flow":
        """Both steps in turn, by the Gaussian integral over the state between them."""
        product = self.covariance @ later.form
        if np.linalg.eigvals(product).real.max() >= 1:
            raise _DivergenceError

        rest = np.eye(len(product)) - product
        transfer = np.linalg.solve(rest, self.transfer)
        covariance = np.linalg.solve(rest, self.covariance)
        return _Flow(
            later.transfer @ transfer,
            later.covariance + later.transfer @ covariance @ later.transfer.T,
            self.form + self.transfer.T @ later.form @ transfer,
            self.constant + later.constant - np.linalg.slogdet(rest).logabsdet / 2,
        )


def _flow(model: LinearModel, k: float, horizon: float, more_doublings: int) -> _Flow:
    size = len(model.f)
    drift = np.pad(model.drift + k * model.diffusion @ model.g, [(0, 1), (0, 0)])
    work = model.g.T @ model.drift
    reward = k * (2 * model.f + work + work.T) + k**2 * model.g.T @ model.diffusion @ model.g

    # The constant part, with Stratonovich's term, needs no matrix.
    level = (reward[-1, -1] + k * np.sum(model.diffusion * model.g[:, :-1])) / 2
    reward[-1, -1] = 0.0

    hamiltonian = np.block([[-drift, -np.pad(model.diffusion, (0, 1))], [reward, drift.T]])
    balanced, (units, _) = linalg.matrix_balance(hamiltonian, permute=False, separate=True)
    varies = np.arange(2 * size) % size != size - 1
    rate = np.linalg.norm(balanced[varies][:, varies], 1)
    doublings = math.ceil(math.log2(1 + rate * horizon / _SHORT)) + more_doublings
    step = horizon / 2**doublings

    moved = units[:, None] * linalg.expm(step * balanced) / units
    transfer = np.linalg.inv(moved[:size, :size])
    constant = (np.linalg.slogdet(transfer).logabsdet - step * np.trace(drift)) / 2
    flow = _Flow(
        transfer, -transfer @ moved[:size, size:], moved[size:, :size] @ transfer, constant
    )
    for _ in range(doublings):
        flow = flow.then(flow)
    return flow._replace(constant=flow.constant + level * horizon)


class RiccatiSums:
    """It needs no stationary state. Questions about events go to the `others`."""

    def __init__(self, solver: GaussianSolver, start: Start, others: Sums | None) -> None:
        self.fields, self.start, self.others = solver.fields, start, others
        self.centre = self.fields.x0.astype(float)
        self.scale = 1 + np.abs(self.centre)

    @property
    def states(self) -> np.ndarray:
        """Linear fields are defined everywhere, so any scattered states serve."""
        z = np.random.RandomState(0).standard_normal((64, len(self.centre)))
        return self.centre + self.scale * z

    def answer(self, question: Question) -> Finding | None:
        found = self._answer(question) if question.event is None else None
        if found is None and self.others is not None:
            return self.others.answer(question)
        return found

    @np.errstate(all="ignore")
    def _answer(self, question: Question) -> Finding | None:
        """Three readings of the fields and three time steps round differently, giving the error."""
        models = [read_model(self.fields, self.centre, self.scale, reach) for reach in REACHES]
        if not self._reads_f(models[0]):
            return None

        try:
            values = np.array([self._log_mgf(m, question, more) for more, m in enumerate(models)])
        except (UnstableError, ValueError, OverflowError, np.linalg.LinAlgError):
            return None

        if np.isposinf(values).all():
            return Finding(np.inf, 0.0, _METHOD, question.k)
        if not np.isfinite(values).all():
            return None
        error = 4 * np.ptp(values) + 1e3 * _EPS * (1 + abs(values[0]))
        return Finding(float(values[0]), float(error), _METHOD, question.k)

    def _reads_f(self, model: LinearModel) -> bool:
        """Whether its derivative, from which the form comes, agrees with its values."""
        z = np.random.RandomState(0).standard_normal((8, len(self.centre)))
        y = np.column_stack([z, np.ones(len(z))])
        f = self.fields.f(tf.constant(self.centre + self.scale * z)).numpy()
        misses = np.einsum("ni,ij,nj->n", y, model.f, y) - f
        return bool(np.abs(misses).max() <= 1e-9 * np.abs(f).max())

    def _log_mgf(self, model: LinearModel, question: Question, more_doublings: int) -> float:
        """NaN after an overflow, so that infinity always means a divergence."""
        if self.start.states is None:
            typical = DrivenGaussian(model, 0 * model.g)
            z = typical.mean[None]
            covariance = np.pad(typical.covariance, (0, 1))
        else:
            z = (self.start.states - self.centre) / self.scale
            covariance = np.zeros_like(model.f)
        first = _Flow(np.eye(len(covariance)), covariance, 0 * covariance, 0.0)

        try:
            flow = first.then(_flow(model, question.k, question.horizon, more_doublings))
        except _DivergenceError:
            return np.inf

        y = np.column_stack([z, np.ones(len(z))])
        logs = np.einsum("ni,ij,nj->n", y, flow.form, y) / 2 + flow.constant
        return special.logsumexp(logs) - np.log(len(logs)) if np.isfinite(logs).all() else np.nan

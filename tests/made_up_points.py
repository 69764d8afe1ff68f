"""Points of the exponential sample mean, λ(k) = −ln(1 − k), made without any training."""

from dataclasses import replace

import numpy as np

from ldstop_tf.core.point import Point
from ldstop_tf.results.result import Result


def exact_scgf(k):
    return -np.log1p(-k)


def made_up_point(k, error=0.0, epochs=30, seed=0, **changes):
    k = float(k)
    if k >= 1:
        return Point(k, "diverged", "The edge of the domain lies below k = 1.")
    rng = np.random.default_rng([seed, round(1000 * abs(k))])
    scgf = float(exact_scgf(k)) + error * rng.normal()
    a = 1 / (1 - k) + 3 * error * rng.normal()
    decay = np.exp(-np.arange(epochs) / (epochs / 6 + 0.1))
    observed = a - 0.1 * np.sign(k) * a**2 * decay + 0.005 * rng.normal(size=epochs)
    loss = -scgf + 0.02 * abs(k) * decay**2 + 0.001 * k * rng.normal(size=epochs)
    history = {"loss": loss, "A": observed, "K": loss + k * observed, "local_variance": decay**8}
    point = Point(
        k,
        scgf=scgf,
        scgf_err=error,
        a=a,
        a_err=3 * error,
        rate=k * a - scgf,
        rate_err=3 * error,
        local_variance=error**2,
        history=history,
    )
    return replace(point, **changes)


def made_up_result(k, error=0.0, **options):
    return Result([made_up_point(value, error) for value in k], **options)

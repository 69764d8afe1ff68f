"""A far tail of a nonlinear diffusion, by us and by particle splitting with no learned control.

The process is dX = −(X + X³) dt + dW from 0, and the event is that the mean of X up to the time 10
is at least 1.08.
"""

import itertools
import time

import numpy as np
from scipy import special

HORIZON, THRESHOLD, AIM = 10.0, 1.08, 0.05


def ours(sampled, seed=0, atol=AIM):
    import ldstop_tf as ld

    start = time.perf_counter()
    process = ld.Diffusion(lambda x: -x - x**3, 1.0, 0.0)
    trainer = ld.LDSTOPTrainer(process, ld.Observable(f=lambda x: x[:, 0]), seed=seed)
    trainer.compile(sampled=sampled)
    found = trainer.log_probability(HORIZON, above=THRESHOLD, atol=atol, verbose=0)
    return {"seconds": time.perf_counter() - start, "value": found.value[0], "k": found.k[0]}


def split(k, dt, steps_between, count, random):
    """One unbiased estimate. Walkers take Heun's steps, and are selected by exp(k ∫ X dt)."""
    x, total, log_scale = np.zeros(count), np.zeros(count), 0.0
    for _ in range(round(HORIZON / dt / steps_between)):
        gain = np.zeros(count)
        for kick in random.standard_normal((steps_between, count)) * dt**0.5:
            push = -x * (1 + x * x) * dt
            y = x + push + kick
            y -= (y * (1 + y * y) * dt + push) / 2
            gain += x + y
            x = y
        gain *= dt / 2
        weights = np.exp(k * (gain - gain.max()))
        log_scale += k * gain.max() + np.log(weights.mean())
        edges = np.floor(np.cumsum(weights) * (count / weights.sum()) + random.uniform())
        edges[-1] = count
        parents = np.repeat(np.arange(count), np.diff(edges.clip(0, count), prepend=0).astype(int))
        x, total = x[parents], (total + gain)[parents]
    hits = total[total >= THRESHOLD * HORIZON]
    return log_scale + special.logsumexp(np.append(-k * hits, -np.inf)) - np.log(count)


def by_splitting(k, exact, count=50_000, runs=6):
    """The time to a 5% error at the best of a few settings. Neither k nor the tuning is charged.

    It is scaled from the variance of a few runs, so the bias of its step is not charged either.
    """
    random, best = np.random.default_rng(0), {"seconds": np.inf}
    for share, steps_between in itertools.product((1.0, 1.2), (2, 5)):
        start = time.perf_counter()
        logs = [split(share * k, 0.02, steps_between, count, random) for _ in range(runs)]
        each = (time.perf_counter() - start) / runs
        variance = np.var(np.exp(logs - special.logsumexp(logs)) * runs, ddof=1)
        if (seconds := each * variance / AIM**2) < best["seconds"]:
            value = special.logsumexp(logs) - np.log(runs)
            best = {"seconds": seconds, "miss": value - exact, "variance": variance}
    return best

"""Tails near 1e-20 of nonlinear diffusions, by us and by splitting with no learned control.

Each process is dX = F dt + dW from 0, and the event is that the mean of X is at least a threshold.
"""

import itertools
import time

import numpy as np
from scipy import special

AIM = 0.05
# F, the horizon and the threshold. The first relaxes in a fortieth of its horizon, so that
# selection alone steers it well, and the second in a fifth.
CASES = {
    "−x − x³": (lambda xp, x: -x * (1 + x * x), 10.0, 1.115),
    "−x − ½ tanh x": (lambda xp, x: -x - xp.tanh(x) / 2, 5.0, 3.1),
}


def ours(name, sampled, seed=0):
    import tensorflow as tf

    import ldstop_tf as ld

    start, (drift, horizon, threshold) = time.perf_counter(), CASES[name]
    process = ld.Diffusion(lambda x: drift(tf, x), 1.0, 0.0)
    trainer = ld.LDSTOPTrainer(process, ld.Observable(f=lambda x: x[:, 0]), seed=seed)
    trainer.compile(sampled=sampled)
    found = trainer.log_probability(horizon, above=threshold, atol=AIM, verbose=0)
    return {"seconds": time.perf_counter() - start, "value": found.value[0], "k": found.k[0]}


def split(name, k, dt, steps_between, count, random):
    """One unbiased estimate. Walkers take Heun's steps, and are selected by exp(k ∫ X dt)."""
    drift, horizon, threshold = CASES[name]
    x, total, log_scale = np.zeros(count), np.zeros(count), 0.0
    for _ in range(round(horizon / dt / steps_between)):
        gain = np.zeros(count)
        for kick in random.standard_normal((steps_between, count)) * dt**0.5:
            push = drift(np, x) * dt
            y = x + push + kick
            y += (drift(np, y) * dt - push) / 2
            gain += x + y
            x = y
        gain *= dt / 2
        weights = np.exp(k * (gain - gain.max()))
        log_scale += k * gain.max() + np.log(weights.mean())
        edges = np.floor(np.cumsum(weights) * (count / weights.sum()) + random.uniform())
        edges[-1] = count
        parents = np.repeat(np.arange(count), np.diff(edges.clip(0, count), prepend=0).astype(int))
        x, total = x[parents], (total + gain)[parents]
    hits = total[total >= threshold * horizon]
    return log_scale + special.logsumexp(np.append(-k * hits, -np.inf)) - np.log(count)


def by_splitting(name, k, exact, count=50_000):
    """The time to a 5% error at the best of a few settings. Neither k nor the tuning is charged.

    It is scaled from the mean square miss, which is too small if rare runs would hold the mean.
    """
    random = np.random.default_rng(0)

    def measured(share, steps_between, runs):
        start = time.perf_counter()
        logs = np.array(
            [split(name, share * k, 0.02, steps_between, count, random) for _ in range(runs)]
        )
        seconds = (
            (time.perf_counter() - start) / runs * np.mean(np.expm1(logs - exact) ** 2) / AIM**2
        )
        return {"seconds": seconds, "value": special.logsumexp(logs) - np.log(runs)}

    settings = itertools.product((1.0, 1.2), (2, 5))
    return measured(*min(settings, key=lambda each: measured(*each, 4)["seconds"]), 16)

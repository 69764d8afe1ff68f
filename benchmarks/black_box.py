"""A slow linear simulator in ten dimensions, by us and by plain cloning with as many steps."""

import numpy as np
from scipy import linalg, special

SIZE, K = 10, 0.004
_TURN = linalg.expm(0.3 * (np.roll(np.eye(SIZE), 1, 0) - np.roll(np.eye(SIZE), -1, 0)))
MEMORY = 0.9 * _TURN


def exact():
    """The rotation changes no norm, so each coordinate counts as an autoregression."""
    b = 1 + 0.9**2 - 2 * K
    return -SIZE / 2 * np.log((b + np.sqrt(b * b - 4 * 0.9**2)) / 2)


def step(x, rng):
    return x @ MEMORY + rng.standard_normal(x.shape)


def square(x):
    return np.einsum("ij,ij->i", x, x)


def ours(seed):
    import ldstop_tf as ld

    calls = 0

    def counted(x, rng):
        nonlocal calls
        calls += len(x)
        return step(x, rng)

    trainer = ld.LDSTOPTrainer(
        ld.BlackBox(counted, np.zeros(SIZE)), ld.Observable(f=square), seed=seed
    )
    result = trainer.fit(K, verbose=0)
    return {
        "scgf": result.scgf[0],
        "error": result.scgf_err[0],
        "status": result.status[0],
        "calls": calls,
    }


def by_cloning(calls, count, seed):
    """Systematic resampling at each step. The first 100 steps are left out."""
    random, x, growth = np.random.default_rng(seed), np.zeros((count, SIZE)), []
    for _ in range(calls // count):
        x = step(x, random)
        logs = K * square(x)
        growth.append(special.logsumexp(logs) - np.log(count))
        edges = np.floor(np.cumsum(special.softmax(logs)) * count + random.uniform()).clip(0, count)
        edges[-1] = count
        x = np.repeat(x, np.diff(edges, prepend=0).astype(int), axis=0)
    return {"scgf": np.mean(growth[100:])}

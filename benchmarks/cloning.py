"""Plain cloning for the Ising chain, in vectorised NumPy, with O(1) work for each flip."""

import time

import numpy as np
from scipy.special import logsumexp

_INTERVAL = 0.1  # the log weights then spread by about 1 between resamplings


def ising(sites, k, walkers, seconds):
    """The growth rate over the last three quarters of a run of `seconds`."""
    random, deadline = np.random.default_rng(0), time.perf_counter() + seconds
    spins, bonds = np.ones((walkers, sites), np.int8), np.full(walkers, float(sites))
    growth = []
    while time.perf_counter() < deadline:
        log_weight, left, running = (
            np.zeros(walkers),
            np.full(walkers, _INTERVAL),
            np.arange(walkers),
        )
        while len(running):
            wait = random.exponential(1 / sites, len(running))
            log_weight[running] += k * bonds[running] * np.minimum(wait, left)
            running, left = running[wait < left], (left - wait)[wait < left]
            site = random.integers(sites, size=len(running))
            around = spins[running, site - 1] + spins[running, (site + 1) % sites]
            bonds[running] -= 2 * spins[running, site] * around
            spins[running, site] *= -1
        total = logsumexp(log_weight)
        growth.append((total - np.log(walkers)) / _INTERVAL)
        marks = (random.uniform() + np.arange(walkers)) / walkers
        parents = np.searchsorted(np.cumsum(np.exp(log_weight - total))[:-1], marks)
        spins, bonds = spins[parents], bonds[parents]
    return {"scgf": float(np.mean(growth[len(growth) // 4 :]))}

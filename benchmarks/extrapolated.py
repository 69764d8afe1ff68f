"""Cloning with no control, in vectorised NumPy, extrapolated in the size of the population."""

import time

import numpy as np
from scipy.special import logsumexp

SIZES = (64, 128, 256, 1024)


class Plane:
    """Flips or exchanges at rate 1 on a periodic square, with f a sum over its bonds.

    Every site or bond is tried at rate 1, so a try costs O(1).
    """

    def __init__(self, side, exchanges, unlike, alike):
        sites = np.arange(side * side).reshape(side, side)
        beside = [np.roll(sites, step, axis).ravel() for axis in (0, 1) for step in (-1, 1)]
        self.beside, self.exchanges = np.array(beside).T, exchanges
        self.mean, self.coupling = (alike + unlike) / 2, (alike - unlike) / 2
        self.x0 = (1 - 2 * (np.indices((side, side)).sum(0) % 2 * exchanges)).ravel().astype("i1")
        self.tries = side * side * (1 + exchanges)

    def advance(self, spins, duration, random):
        """In place. Gives the integral of f."""
        bonds = np.sum(spins[:, :, None] * spins[:, self.beside[:, ::2]], axis=(1, 2))
        f = 2 * len(self.x0) * self.mean + self.coupling * bonds
        total, left, rows = np.zeros(len(f)), np.full(len(f), duration), np.arange(len(f))
        while len(rows):
            wait = random.exponential(1 / self.tries, len(rows))
            total[rows] += f[rows] * np.minimum(wait, left)
            rows, left = rows[wait < left], (left - wait)[wait < left]
            axis, site = np.divmod(random.integers(self.tries, size=len(rows)), len(self.x0))
            moved, sites = rows, [site]
            if self.exchanges:
                other = self.beside[site, 2 * axis]
                differ = spins[rows, site] != spins[rows, other]
                moved, sites = rows[differ], [site[differ], other[differ]]
            for site in sites:
                field = spins[moved[:, None], self.beside[site]].sum(axis=1)
                f[moved] -= 2 * self.coupling * spins[moved, site] * field
                spins[moved, site] *= -1
        return total


class ActiveDiscs:
    """Heun's steps of WCA discs with D = 1 and Dr = 3, and their active work."""

    def __init__(self, x0, box, speed, dt):
        self.x0, self.box, self.speed, self.dt = np.float32(x0).reshape(-1, 3), box, speed, dt
        first, second = np.triu_indices(len(self.x0), 1)
        self.pairs = np.float32(np.eye(len(self.x0))[second] - np.eye(len(self.x0))[first])
        self.noise = np.float32(np.sqrt(2 * dt * np.array([1, 1, 3])))[:, None, None]

    def _push(self, x):
        apart = self.pairs @ x[:2]
        apart -= self.box * np.rint(apart / self.box)
        inverse = 1 / np.clip(apart[0] ** 2 + apart[1] ** 2, 0.58, 2 ** (1 / 3))
        sixth = inverse * inverse * inverse
        velocity = np.array([np.cos(x[2]), np.sin(x[2]), 0 * x[2]]) * self.speed
        velocity[:2] += self.pairs.T @ (48 * inverse * sixth * (sixth - 0.5) * apart)
        return velocity * self.dt

    def advance(self, states, duration, random):
        """In place. Gives the work."""
        x, work = np.ascontiguousarray(states.T), np.zeros(len(states))
        for _ in range(round(duration / self.dt)):
            kick, before = self.noise * random.standard_normal(x.shape, np.float32), self._push(x)
            change = kick + (before + self._push(x + before + kick)) / 2
            middle = x[2] + change[2] / 2
            work += self.speed * np.sum(np.cos(middle) * change[0] + np.sin(middle) * change[1], 0)
            x += change
        states[:] = x.T
        return work


def _growth(model, k, size, interval, seconds, random):
    """Of each of some populations, over the last three quarters of the run."""
    count, deadline = max(SIZES) // size, time.perf_counter() + seconds
    states, growth = np.repeat(model.x0[None], count * size, axis=0), []
    while time.perf_counter() < deadline:
        log_weight = k * model.advance(states, interval, random).reshape(count, size)
        total = logsumexp(log_weight, axis=1, keepdims=True)
        growth.append((total[:, 0] - np.log(size)) / interval)
        edges = np.cumsum(np.exp(log_weight - total), axis=1) * size
        edges = np.floor(np.minimum(edges, size) + random.uniform(size=(count, 1)))
        edges[:, -1] = size
        states = np.repeat(states, np.diff(edges, prepend=0).astype(int).ravel(), axis=0)
    return np.mean(growth[len(growth) // 4 :])


def scgf(model, k, interval, seconds, seed):
    """A straight line in 1/size, through runs that share the time."""
    random = np.random.default_rng(seed)
    found = [_growth(model, k, size, interval, seconds / len(SIZES), random) for size in SIZES]
    return {"scgf": np.polyfit(1 / np.array(SIZES), found, 1)[1], "by_size": found}

"""Diffusions with walls, resets, switches or a cycle, and black boxes. References are spectral."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from scipy import linalg, stats

import ldstop_tf as ld
from benchmarks.problems.posing import Resolution, Units, log_uniform, one_of

_NODES = {Resolution.DRAFT: 36, Resolution.COARSE: 56, Resolution.FINE: 72}
_PHASES = {Resolution.DRAFT: 7, Resolution.COARSE: 15, Resolution.FINE: 19}
_SHAPES = {
    "x": lambda xp, x: x,
    "sin": lambda xp, x: xp.sin(1.3 * x + 0.4),
    "bump": lambda xp, x: xp.exp(-((x - 0.5) ** 2)),
}


def chebyshev(count, low, high):
    """Rising nodes, the derivative's matrix, and what interpolates at a point."""
    nodes = low + (high - low) * (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
    weights = (-1.0) ** np.arange(count) / np.r_[2, np.ones(count - 2), 2]
    slope = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(count))
    slope -= np.diag(slope.sum(axis=1))

    def at(x):
        terms = weights / (x - nodes + 1e-300)
        return terms / terms.sum()

    return nodes, slope, at


def perron(operator):
    """The top eigenvalue among those whose vector has one sign where it is not negligible."""
    values, vectors = linalg.eig(operator)
    vectors = (vectors / vectors[np.abs(vectors).argmax(axis=0), range(len(values))]).real
    return values[(vectors.min(axis=0) > -1e-3) & (np.abs(values.imag) < 1e-6)].real.max()


@dataclass
class Extended:
    """dX = (push s + swing sin ωt − X − cubic X³) dt + noise dW, with s = ±1 if it switches."""

    description: str
    noise: float
    cubic: float
    shape: str
    start: float
    current: float = 0.0  # the weight of ∫ (1 + X/2)∘dX in the observable
    counted: float = 0.0  # and of each jump
    walls: tuple = (None, None)
    reset: tuple = (0.0, 0.0)  # the rate and the place
    switch: tuple = (0.0, 0.0)  # the rates from s = 1 and from s = −1
    push: float = 0.0
    swing: float = 0.0
    cycle: float | None = None
    killed_above: float | None = None
    tilts = (0.3, 1.5)
    continuous_time = True

    def _drift(self, xp, x, s, t):
        driving = self.swing * xp.sin(2 * np.pi * t / self.cycle) if self.cycle else 0.0
        return self.push * s + driving - x - self.cubic * x**3

    def _block(self, k, count, s, t):
        """The tilted generator in x, on the inner nodes unless there is no noise."""
        reach = self.push + self.swing + (2 + 3.5 * self.noise if self.noise else 0.0)
        reach = min(reach, (3 * reach / self.cubic) ** (1 / 3) + 0.8 * self.noise)
        high = self.killed_above or (reach if self.walls[1] is None else self.walls[1])
        x, slope, at = chebyshev(count, -reach if self.walls[0] is None else self.walls[0], high)
        tilted = slope + np.diag(k * self.current * (1 + x / 2))
        block = self._drift(np, x, s, t)[:, None] * tilted + self.noise**2 / 2 * tilted @ tilted
        block += np.diag(k * _SHAPES[self.shape](np, x) - self.reset[0])
        block += self.reset[0] * np.exp(k * self.counted) * at(self.reset[1])
        if not self.noise:
            return block
        ends = tilted[[0, -1]]  # far out, a wall changes nothing
        ends[1] = np.eye(count)[-1] if self.killed_above else ends[1]
        outer = -np.linalg.solve(ends[:, [0, -1]], ends[:, 1:-1])
        return block[1:-1, 1:-1] + block[1:-1][:, [0, -1]] @ outer

    def scgf(self, k, resolution):
        count = _NODES[resolution] * (2 if self.cycle else 3) // 3
        if self.cycle:
            phases = _PHASES[resolution]
            waves = 2j * np.pi * np.fft.fftfreq(phases, self.cycle / phases)
            along = np.fft.ifft(waves[:, None] * np.fft.fft(np.eye(phases), axis=0), axis=0).real
            blocks = [self._block(k, count, 0, self.cycle * j / phases) for j in range(phases)]
        elif any(self.switch):
            (down, up), gain = self.switch, np.exp(k * self.counted)
            along = np.array([[-down, down * gain], [up * gain, -up]])
            blocks = [self._block(k, count, s, 0) for s in (1, -1)]
        else:
            along, blocks = np.zeros((1, 1)), [self._block(k, count, 0, 0)]
        return perron(linalg.block_diag(*blocks) + np.kron(along, np.eye(len(blocks[0]))))

    def solve(self, k, resolution):
        above, below = (self.scgf(k + step, resolution) for step in (1e-4, -1e-4))
        return self.scgf(k, resolution), (above - below) / 2e-4

    def build(self, units: Units):
        length, time, size = units
        switches = any(self.switch)

        def natural(x):
            return x[:, :1] / length

        def padded(column):
            return tf.pad(column, [[0, 0], [0, int(switches)]])

        def drift(x, t):
            return padded(self._drift(tf, natural(x), x[:, -1:], t / time) * length / time)

        def jumps(x):
            if switches:
                rates = tf.where(x[:, 1:] > 0, *(self.switch[i] + 0 * x[:, 1:] for i in (0, 1)))
                return (x * [1.0, -1.0])[:, None], rates / time
            return 0 * x[:, None] + self.reset[1] * length, 0 * x + self.reset[0] / time

        process = ld.Diffusion(
            drift if self.cycle else lambda x: drift(x, 0.0),
            np.array([self.noise * length / time**0.5, 0.0][: 1 + switches]),
            [self.start * length, 1.0][: 1 + switches],
            dt=0.01 * time,
            bounds=[None if wall is None else wall * length for wall in self.walls],
            jumps=jumps if switches or self.reset[0] else None,
            cycle=self.cycle and self.cycle * time,
        )
        observable = ld.Observable(f=lambda x: _SHAPES[self.shape](tf, natural(x))) / time
        if self.current:
            observable += (
                self.current / length * ld.Observable(g=lambda x: padded(1 + natural(x) / 2))
            )
        if self.counted:
            observable += self.counted * ld.Observable(jump=1.0)
        if self.killed_above:
            process = process.killed(lambda x: x[:, 0] >= self.killed_above * length)
        return process, size * observable


def _drawn(random, description, **own):
    common = {
        "noise": log_uniform(random, 0.5, 1.2),
        "cubic": log_uniform(random, 0.1, 1.0),
        "shape": one_of(random, list(_SHAPES)),
        "start": random.uniform(-0.3, 0.3),
    }
    return Extended(description, **(common | own))


def _walls(random):
    low, high = -random.uniform(0.3, 1.5), random.uniform(0.3, 1.5)
    return one_of(random, [(low, None), (None, high), (low, high)])


def draw_walls(random):
    return _drawn(random, "walls", walls=_walls(random), current=one_of(random, [0.0, 0.4]))


def draw_resets(random):
    reset = log_uniform(random, 0.3, 4.0), random.uniform(-0.3, 0.3)
    weights = {"counted": one_of(random, [0.0, 0.3]), "current": one_of(random, [0.0, 0.0, 0.3])}
    return _drawn(
        random,
        "resets",
        reset=reset,
        walls=one_of(random, [(None, None), _walls(random)]),
        **weights,
    )


def draw_switches(random):
    own = {"switch": tuple(log_uniform(random, 0.4, 3.0, 2)), "push": random.uniform(0.5, 1.5)}
    own |= one_of(random, [{}, {"noise": 0.0}])
    return _drawn(random, "switches", counted=one_of(random, [0.0, 0.3]), **own)


def draw_cycles(random):
    own = {"cycle": log_uniform(random, 1.5, 8.0), "swing": random.uniform(0.3, 1.2)}
    return _drawn(random, "a cycle", walls=one_of(random, [(None, None), _walls(random)]), **own)


@dataclass
class Boxed:
    """x′ = memory x + bend sin 2x + a normal number, as a simulator."""

    memory: float
    bend: float
    shape: str
    description = "a black box"
    tilts = (0.15, 0.6)
    continuous_time = False

    def _mean(self, x):
        return self.memory * x + self.bend * np.sin(2 * x)

    def solve(self, k, resolution):
        x, step = np.linspace(-16, 16, 4 * _NODES[resolution], retstep=True)
        f = _SHAPES[self.shape](np, x)
        values, left, right = linalg.eig(
            stats.norm.pdf(x, self._mean(x)[:, None]) * step * np.exp(k * f), left=True
        )
        law = (left * right)[:, values.real.argmax()].real
        return np.log(values.real.max()), law @ f / law.sum()

    def build(self, units: Units):
        def step(x, rng):
            return units.length * (self._mean(x / units.length) + rng.normal(size=x.shape))

        shape = ld.Observable(f=lambda x: _SHAPES[self.shape](np, x[:, 0] / units.length))
        return ld.BlackBox(step, 0.0), units.observable * shape


def draw_box(random):
    return Boxed(random.uniform(0.2, 0.7), random.uniform(-0.3, 0.3), one_of(random, list(_SHAPES)))

"""Random local rules on a ring of 10 to 14 sites, solved on all of their states.

No rate of a kind of move that the rule has is zero, so it is irreducible.
"""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

import ldstop_tf as ld
from benchmarks.problems import perron
from benchmarks.problems.posing import Resolution, Units, log_uniform, one_of

_TOLERANCES = (1e-5, 1e-11, 1e-14)  # by resolution


@dataclass(frozen=True)
class Lattice:
    """Tables are indexed by the window of sites (i − 1, i, i + 1), read as a binary number.

    A flip changes site i, and a swap exchanges it with an unlike site i + 1.
    """

    description: str
    start: np.ndarray
    rates: dict[str, np.ndarray]  # [8], for "flip", "swap" or both
    speeds: np.ndarray  # a factor on each site's rates
    f: np.ndarray | None = None  # [8], summed over sites
    g: dict[str, np.ndarray] | None = None  # like `rates`
    tilts: tuple[float, float] = (0.05, 1.0)
    continuous_time = True

    def solve(self, k: float, resolution: Resolution) -> tuple[float, float]:
        size = len(self.start)
        codes, sites = np.arange(2**size), np.arange(size)
        if "flip" not in self.rates:
            codes = codes[np.bitwise_count(codes) == self.start.sum()]
        left, own, right = (codes[:, None] >> (sites + step) % size & 1 for step in (-1, 0, 1))
        windows = 4 * left + 2 * own + right
        masks = {"flip": 1 << sites, "swap": 1 << sites | 1 << (sites + 1) % size}
        places = np.zeros(2**size, int)
        places[codes] = np.arange(len(codes))
        tilted, change = perron.jump_generators(
            targets=np.hstack([places[codes[:, None] ^ masks[move]] for move in self.rates]),
            rates=np.hstack([table[windows] * self.speeds for table in self.rates.values()]),
            f=np.zeros(len(codes)) if self.f is None else self.f[windows].sum(axis=1),
            g=np.hstack([self.g[move][windows] for move in self.rates]) if self.g else 0.0,
            k=k,
        )
        mode = perron.by_arnoldi(tilted, _TOLERANCES[resolution])
        return mode.value, mode.mean(change)

    def build(self, units: Units) -> tuple[ld.Process, ld.Observable]:
        one = np.eye(len(self.start))
        masks = {"flip": one, "swap": one + np.roll(one, 1, axis=1)}
        changed = np.vstack([masks[move] for move in self.rates])
        speeds = np.tile(self.speeds, len(self.rates)) / units.time

        def look_up(tables: list[np.ndarray], x: tf.Tensor) -> tf.Tensor:
            windows = tf.cast(4 * tf.roll(x, 1, axis=1) + 2 * x + tf.roll(x, -1, axis=1), tf.int32)
            return tf.concat([tf.gather(table, windows) for table in tables], axis=1)

        def rates(x: tf.Tensor) -> tf.Tensor:
            return look_up(list(self.rates.values()), x) * speeds

        def f(x: tf.Tensor) -> tf.Tensor:
            return tf.reduce_sum(look_up([self.f], x), axis=1) * (units.observable / units.time)

        def g(x: tf.Tensor) -> tf.Tensor:
            return look_up([self.g[move] for move in self.rates], x) * units.observable

        if "swap" in self.rates:
            process = ld.LocalJumpProcess(
                lambda x: (tf.abs(x[:, None] - changed), rates(x)), self.start
            )
        else:
            process = ld.SpinFlips(rates, self.start)
        return process, ld.Observable(None if self.f is None else f, g if self.g else None)


def draw(random: np.random.Generator) -> Lattice:
    size = int(random.integers(10, 15))
    left, own, right = np.indices((2, 2, 2)).reshape(3, 8)
    flips, swaps = log_uniform(random, 0.2, 3, (2, 8))
    swaps *= own != right
    aligned = (2 * own - 1) * (left + right - 1)
    rules = {
        "random flips": {"flip": flips},
        "ferromagnetic flips": {"flip": flips**0.2 * np.exp(-random.uniform(0.7, 2) * aligned)},
        "facilitated flips": {
            "flip": np.where(own, 1, random.uniform(0.2, 0.6))
            * (left + random.integers(2) * right + log_uniform(random, 0.01, 0.1))
        },
        "random swaps": {"swap": swaps},
        "random flips and swaps": {"flip": flips * log_uniform(random, 0.1, 1), "swap": swaps},
    }
    rule = one_of(random, list(rules))
    rates = rules[rule]
    observables = {
        "random patterns": {"f": random.normal(size=8)},
        "activity": {"g": dict.fromkeys(rates, np.ones(8))},
        "random weights on moves": {"g": {move: random.normal(0, 0.7, 8) for move in rates}},
    }
    if "flip" in rates:
        observables["density"] = {"f": 1.0 * own}
    if "swap" in rates:
        observables["current"] = {"g": {"flip": np.zeros(8), "swap": 1.0 * (own - right)}}
    measured = one_of(random, list(observables))
    disordered = random.uniform() < 0.3
    speeds = log_uniform(random, 0.5, 2, size) if disordered else np.ones(size)
    start = random.permutation(np.arange(size) < random.integers(3, size - 2)).astype(float)
    description = f"{rule} on {size}{' disordered' * disordered} sites; {measured}"
    return Lattice(description, start, rates, speeds, **observables[measured])

"""Reaction networks of one to three species, solved on boxes whose rims are all but empty."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

import ldstop_tf as ld
from benchmarks.problems import perron
from benchmarks.problems.posing import Resolution, Units, log_uniform, one_of

_RIM_OCCUPATIONS = (1e-4, 1e-10, 1e-12)  # by resolution


class Reaction(NamedTuple):
    """Mass action, as in `ld.models.ReactionNetwork`. "AAB" is 2A + B."""

    takes: str
    gives: str
    constant: float
    repression: tuple[str, float, int] | None = None  # by a species: its threshold, Hill's power


class Scheme(NamedTuple):
    description: str
    reactions: list[Reaction]
    highest: list[float]  # each species' typical count, in the state where it is largest
    strongest: float = 0.35  # the largest k on a count, over that species' rate of decay
    total: int | None = None  # of all counts, if it is conserved


@dataclass(frozen=True)
class Network:
    """The observable is the count of `species`, or the number of its decays."""

    scheme: Scheme
    start: np.ndarray
    species: str
    counts_decays: bool = False
    continuous_time = True

    @property
    def description(self) -> str:
        measured = "decays" if self.counts_decays else "count"
        return f"{self.scheme.description}; {measured} of {self.species}"

    @property
    def tilts(self) -> tuple[float, float]:
        strongest = self.scheme.strongest
        if self.counts_decays:  # both weigh a molecule by 1 / (1 − strongest) over its life
            strongest = -np.log1p(-strongest)
        else:
            strongest *= self._decays @ [reaction.constant for reaction in self.scheme.reactions]
        return strongest / 20, strongest

    @property
    def _decays(self) -> np.ndarray:
        """1 for each reaction by which one molecule of the species vanishes or changes kind."""
        return np.array(
            [
                float(takes == self.species and takes not in gives and len(gives) < 2)
                for takes, gives, *_ in self.scheme.reactions
            ]
        )

    def _table(self, side: str) -> np.ndarray:
        names = "ABC"[: len(self.start)]
        sides = [getattr(reaction, side) for reaction in self.scheme.reactions]
        return np.array([[molecules.count(name) for name in names] for molecules in sides])

    def _propensities(self, xp: Any, x: Any) -> Any:
        columns = []
        for reaction, taken in zip(self.scheme.reactions, self._table("takes"), strict=True):
            rate = reaction.constant + 0 * x[:, 0]
            for column, number in enumerate(taken):
                for already in range(number):
                    rate = rate * (x[:, column] - already)
            if reaction.repression:
                name, threshold, power = reaction.repression
                rate = rate / (1 + (x[:, "ABC".index(name)] / threshold) ** power)
            columns.append(rate)
        return xp.stack(columns, axis=1)

    def solve(self, k: float, resolution: Resolution) -> tuple[float, float]:
        highest, total = np.array(self.scheme.highest), self.scheme.total
        if total:
            return self._solve_box(k, np.full(len(highest), total + 1))[:2]
        box = highest + (4, 9, 11)[resolution] * np.sqrt(highest + 1)
        while True:
            scgf, a, on_rim = self._solve_box(k, np.ceil(box).astype(int))
            crowded = on_rim > _RIM_OCCUPATIONS[resolution]
            if not crowded.any():
                return scgf, a
            box[crowded] *= 1.25

    def _solve_box(self, k: float, box: np.ndarray) -> tuple[float, float, np.ndarray]:
        """λ, a, and the driven occupation of each far face. Moves out of the box are dropped."""
        x = np.indices(box).reshape(len(box), -1).T
        if self.scheme.total:
            x = x[x.sum(axis=1) == self.scheme.total]
        landed = x[:, None] + self._table("gives") - self._table("takes")
        rates = self._propensities(np, x.astype(float)) * (landed < box).all(axis=2)
        codes = np.ravel_multi_index(x.T, box)
        targets = np.searchsorted(codes, np.ravel_multi_index(landed.T, box, mode="clip").T)
        f = x[:, "ABC".index(self.species)] * (not self.counts_decays)
        g = self._decays * self.counts_decays
        tilted, change = perron.jump_generators(targets, rates, f, g, k)
        solid = len(box) == 3 and not self.scheme.total
        mode = perron.by_arnoldi(tilted, 1e-13) if solid else perron.by_noda(tilted)
        return mode.value, mode.mean(change), (mode.left * mode.right) @ (x == box - 1)

    def build(self, units: Units) -> tuple[ld.Process, ld.Observable]:
        takes, gives, reactions = self._table("takes"), self._table("gives"), self.scheme.reactions
        if any(reaction.repression for reaction in reactions):
            process = ld.LocalJumpProcess(
                lambda x: (x[:, None] + (gives - takes), self._propensities(tf, x) / units.time),
                self.start,
            )
        else:
            constants = [reaction.constant / units.time for reaction in reactions]
            process = ld.models.ReactionNetwork(takes, gives, constants, self.start)
        if self.counts_decays:
            return process, ld.Observable(g=self._decays * units.observable)
        column, scale = "ABC".index(self.species), units.observable / units.time
        return process, ld.Observable(f=lambda x: x[:, column] * scale)


def draw(random: np.random.Generator) -> Network:
    schemes = (
        _bursts,
        _schlogl,
        _schlogl,
        _gene,
        _dimers,
        _toggle,
        _toggle,
        _binding,
        _repressilator,
        _majority,
    )
    scheme = one_of(random, schemes)(random)
    size = len(scheme.highest)
    if scheme.total:
        start = random.multinomial(scheme.total, random.dirichlet(np.ones(size)))
    else:
        start = random.integers(np.ceil(1.2 * np.array(scheme.highest)) + 1)
    species = "B" if scheme.description == "gene expression" else one_of(random, "ABC"[:size])
    return Network(scheme, start, species, counts_decays=random.uniform() < 0.3)


def _decay(random: np.random.Generator, names: str) -> list[Reaction]:
    return [Reaction(name, "", random.uniform(0.9, 1.2)) for name in names]


def _bursts(random: np.random.Generator) -> Scheme:
    mean, burst = log_uniform(random, 3, 200), int(random.integers(1, 4))
    pairing = Reaction("AA", "", random.uniform(0, 0.5) / mean)
    reactions = [Reaction("", "A" * burst, mean / burst), pairing, *_decay(random, "A")]
    return Scheme(f"bursts of {burst} with annihilation", reactions, [mean])


def _schlogl(random: np.random.Generator) -> Scheme:
    """The rate equation is a cubic with roots at the two stable counts and the pass between."""
    low = log_uniform(random, 5, 80)
    high = low * random.uniform(5, 9)
    middle = low + (high - low) * random.uniform(0.35, 0.5)
    cubic = 1 / (low * middle + low * high + middle * high)
    reactions = [
        Reaction("", "A", cubic * low * middle * high),
        Reaction("A", "", 1.0),
        Reaction("AA", "AAA", cubic * (low + middle + high)),
        Reaction("AAA", "AA", cubic),
    ]
    return Scheme(f"Schlögl, bistable at {low:.0f} and {high:.0f}", reactions, [high], 0.03)


def _gene(random: np.random.Generator) -> Scheme:
    messengers, burst, slow = random.uniform(1, 4), random.uniform(1, 3), random.uniform(0.3, 0.8)
    reactions = [
        Reaction("", "A", messengers),
        Reaction("A", "", 1.0),
        Reaction("A", "AB", burst),
        Reaction("B", "", slow),
    ]
    # λ is infinite from 1 / (1 + burst) on.
    highest = [messengers, messengers * burst / slow]
    return Scheme("gene expression", reactions, highest, 0.45 / (1 + burst))


def _dimers(random: np.random.Generator) -> Scheme:
    inflow = log_uniform(random, 4, 30)
    reactions = [
        Reaction("", "A", inflow),
        Reaction("AA", "B", log_uniform(random, 0.3, 3) / inflow),
        Reaction("B", "AA", log_uniform(random, 0.3, 3)),
        *_decay(random, "AB"),
    ]
    return Scheme("dimerisation", reactions, [inflow, inflow / 2])


def _toggle(random: np.random.Generator) -> Scheme:
    made = log_uniform(random, 12, 30) * random.uniform(0.9, 1.1, 2)
    threshold, power = made.mean() * random.uniform(0.18, 0.3), int(random.integers(2, 5))
    reactions = [
        Reaction("", "A", made[0], ("B", threshold, power)),
        Reaction("", "B", made[1], ("A", threshold, power)),
        *_decay(random, "AB"),
    ]
    return Scheme(f"toggle switch, bistable at {made.mean():.0f}", reactions, list(made), 0.2)


def _binding(random: np.random.Generator) -> Scheme:
    inflows = random.uniform(1, 4, 2)
    reactions = [
        Reaction("", "A", inflows[0]),
        Reaction("", "B", inflows[1]),
        Reaction("AB", "C", random.uniform(0.1, 0.5)),
        Reaction("C", "AB", random.uniform(0.3, 1.5)),
        *_decay(random, "ABC"),
    ]
    return Scheme("binding of three species", reactions, [*inflows, inflows.min() / 2])


def _repressilator(random: np.random.Generator) -> Scheme:
    made = random.uniform(2, 5, 3)
    reactions = [
        Reaction("", name, rate, (repressor, random.uniform(1, 2), 2))
        for name, repressor, rate in zip("ABC", "CAB", made, strict=True)
    ]
    return Scheme("repressilator", [*reactions, *_decay(random, "ABC")], list(0.7 * made))


def _majority(random: np.random.Generator) -> Scheme:
    """Two camps, A and B, recruit the undecided, C. Leaks keep either from dying out."""
    total, leak = int(random.integers(15, 61)), random.uniform(0.03, 0.1)
    contests = [("AB", "AC"), ("AB", "BC"), ("AC", "AA"), ("BC", "BB")]
    leaks = [("A", "C"), ("B", "C"), ("C", "A"), ("C", "B")]
    reactions = [Reaction(*pair, random.uniform(0.9, 1.1) / total) for pair in contests]
    reactions += [Reaction(*pair, leak) for pair in leaks]
    return Scheme(f"majority of {total}, bistable", reactions, [total] * 3, 0.6, total)

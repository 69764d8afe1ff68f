"""Seeded random rule sets, solved as matrix products and by diagonalisation.

Run `python -m benchmarks.rule_sets FIRST_SEED COUNT`. The reference reads the rules by itself.
"""

import itertools
import sys
import time
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigs

import ldstop_tf as ld
from benchmarks.problems.summary import Comparison, Record, summary


class RuleSet(NamedTuple):
    """With weights for moves and for patterns, which make the observable."""

    rules: dict
    x0: str
    periodic: bool = True
    left: dict | None = None
    right: dict | None = None
    moves: dict | None = None
    patterns: dict | None = None

    def build(self):
        process = ld.LatticeProcess(self.rules, list(map(int, self.x0)), *self[2:5])
        f = process.count(self.patterns).f if self.patterns else None
        return process, ld.Observable(f, process.current(self.moves).g if self.moves else None)

    def _runs(self, state, pattern):
        doubled = state + state[: len(pattern) - 1] if self.periodic else state
        return [i for i in range(len(state)) if doubled.startswith(pattern, i)]

    def moves_from(self, state):
        """Each next state, with its rate and g."""
        for place, rules in (("left", self.left), ("", self.rules), ("right", self.right)):
            for rule, rate in (rules or {}).items():
                before, after = rule.split(">")
                for i in self._runs(state, before) if rate else []:
                    if i == {"left": 0, "right": len(state) - len(before)}.get(place, i):
                        new = list(state)
                        for j, digit in enumerate(after):
                            new[(i + j) % len(state)] = digit
                        yield "".join(new), rate, (self.moves or {}).get(rule, 0.0)

    def listed(self):
        """The states, moves and f of the one closed class that x0 reaches, or None."""
        states, index, table = [self.x0], {self.x0: 0}, []
        for state in states:
            for new, rate, g in self.moves_from(state):
                if index.setdefault(new, len(states)) == len(states):
                    states.append(new)
                table.append((index[state], index[new], rate, g))
        if not table:
            return None
        rows, columns, rates, g = map(np.array, zip(*table, strict=True))
        graph = sparse.csr_array((rates, (rows, columns)), (len(states),) * 2)
        labels = csgraph.connected_components(graph, connection="strong")[1]
        closed = np.setdiff1d(labels, labels[rows[labels[rows] != labels[columns]]])
        inside = labels == closed[0]
        if len(closed) > 1 or inside.sum() < 2:
            return None
        states, place, kept = np.array(states)[inside], np.cumsum(inside) - 1, inside[rows]
        weights = (self.patterns or {}).items()
        f = [sum(w * len(self._runs(state, p)) for p, w in weights) for state in states.tolist()]
        return states, place[rows[kept]], place[columns[kept]], rates[kept], g[kept], np.array(f)

    def solve(self, k):
        """λ, a and the mean of each site."""
        states, rows, columns, rates, g, f = self.listed()
        tilted, shape = rates * np.exp(k * g), (len(f),) * 2
        matrix = sparse.csr_array((tilted, (rows, columns)), shape)
        matrix += sparse.diags_array(k * f - np.bincount(rows, rates))
        right, left = (_top_vector(each) for each in (matrix, matrix.T))
        law = left * right / (left @ right)
        a = law @ f + (left[rows] * tilted * g) @ right[columns] / (left @ right)
        profile = law @ np.array([list(map(int, state)) for state in states])
        if self.periodic and {state[1:] + state[0] for state in states} == set(states):
            profile[:] = profile.mean()  # nearly tied crystals blur the solver's own vector
        return left @ (matrix @ right) / (left @ right), a, profile


def _top_vector(matrix):
    if matrix.shape[0] <= 300:
        values, vectors = linalg.eig(matrix.toarray())
    else:
        values, vectors = eigs(matrix, 1, which="LR", v0=np.ones(matrix.shape[0]), ncv=60)
    return np.abs(vectors[:, values.real.argmax()])


def draw(seed):
    """A rule set with a closed class of 20 states or more, and two values of k."""
    random = np.random.default_rng([seed, 12])
    values, periodic, balanced = 2 + seed % 2, bool(seed // 2 % 2), bool(seed // 4 % 2)
    sites = random.integers(9, 13) if values == 2 else random.integers(6, 9)
    energy, unit = random.normal(0, 0.7, values), 10 ** random.uniform(-3, 3)

    def word(length):
        return "".join(map(str, random.integers(values, size=length)))

    def some_rules(count, longest):
        rules = {}
        for _ in range(count):
            before = word(length := random.integers(1, longest + 1))
            after = "".join(random.permutation(list(before))) if conserving else word(length)
            if before != after:
                rate = unit * 10 ** random.uniform(-1, 0.5)
                rise = sum(
                    energy[int(y)] - energy[int(x)] for x, y in zip(before, after, strict=True)
                )
                rules[f"{before}>{after}"] = rate * np.exp(-rise / 2)
                if balanced:
                    rules[f"{after}>{before}"] = rate * np.exp(rise / 2)
        return rules

    for attempt in itertools.count():
        conserving = seed // 8 % 3 == 2 and attempt < 500
        rules = some_rules(random.integers(2, 4 * values + 4 * conserving), 3)
        ends = [None if periodic else some_rules(random.integers(0, 4), 2) for _ in range(2)]
        named = list(itertools.chain(rules, *(end or {} for end in ends)))
        if not rules or set("".join(named)) != set("012"[:values] + ">"):
            continue
        kind = random.integers(4)
        moves = {rule: random.normal() if kind else 1.0 for rule in named} if kind < 3 else None
        patterns = {word(random.integers(1, 4)): unit * random.normal() for _ in range(3)}
        found = RuleSet(rules, word(sites), periodic, *ends, moves, patterns if kind > 1 else None)
        if (listed := found.listed()) and len(listed[0]) >= 20 and (moves or np.ptp(listed[5])):
            return found, np.array([-1, 1]) * 10 ** random.uniform(-1.3, 0.2, 2)


def run(seed):
    """A record for each k, and how far the mean along driven paths is from a, in errors."""
    (rule_set, k), started = draw(seed), time.perf_counter()
    control = ld.controls.MatrixProductPotential()
    result = ld.LDSTOPTrainer(*rule_set.build(), control, seed=0).fit(k, verbose=0)
    seconds, records = time.perf_counter() - started, []
    for point in result.points:
        scgf, a, _ = rule_set.solve(point.k)
        rounding = 1e-14 * sum(rule_set.rules.values())
        found = (
            Comparison(point.scgf, point.scgf_err, scgf, 1e-14 * abs(scgf) + rounding),
            Comparison(point.a, point.a_err, a, 1e-12 * abs(a) + 100 * rounding),
        )
        described = (seed, "rule sets", str(rule_set), point.k, point.status, point.reason)
        records.append(Record(*described, point.method, seconds, *found))
    driven = result.driven(k[seed % 2])
    paths = driven.simulate(64, 400, seed, driven.simulate(64, 100, seed + 1).states[:, -1])
    excess = (paths.observable - driven.a) * paths.times[:, -1]
    return records, abs(excess.mean()) / (excess.std() / 8 + 1e-300)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    everything, distances = [], []
    for seed in range(first, first + count):
        records, distance = run(seed)
        print(*records, f"paths: {distance:.1f} errors from a", sep="\n", flush=True)
        everything += records
        distances.append(distance)
    close = [max(each.scgf.relative_miss, each.a.relative_miss) < 1e-7 for each in everything]
    print(f"\n{summary(everything)}\n\nλ and a both within 1e-7: {np.mean(close):.1%}")
    typical = np.sqrt(np.mean(np.square(distances)))
    print(f"Paths from a, in errors: rms {typical:.2f}, worst {max(distances):.1f}")

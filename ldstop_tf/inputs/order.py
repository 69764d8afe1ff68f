"""Pearson's χ² test of a first-order Markov chain against one of second order.

In a Markov chain, the states before and after a visit to any one state are independent. So each
state has a contingency table, and their statistics and degrees of freedom add up.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable

import numpy as np
from scipy import stats

_LEAST_EXPECTED = 5.0  # in every cell, for the χ² law to hold


def markov_p_value(runs: Iterable[list[Hashable]]) -> float:
    """How often a Markov chain shows as much memory as these unbroken runs of states."""
    around: dict[Hashable, Counter[tuple[Hashable, Hashable]]] = defaultdict(Counter)
    for run in runs:
        triples = Counter(zip(run, run[1:], run[2:], strict=False))
        for (before, state, after), count in triples.items():
            around[state][before, after] += count

    statistic, freedom = 0.0, 0
    for pairs in around.values():
        if pairs.total() >= 4 * _LEAST_EXPECTED:
            table = _pooled_table(pairs)
            expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
            statistic += np.sum((table - expected) ** 2 / expected)
            freedom += (table.shape[0] - 1) * (table.shape[1] - 1)
    return float(stats.chi2.sf(statistic, freedom)) if freedom else 1.0


def _pooled_table(pairs: Counter[tuple[Hashable, Hashable]]) -> np.ndarray:
    """The rarest rows are pooled, and the rarest columns, until every cell expects enough."""
    counts = np.array(list(pairs.values()), float)
    ranks = [_ranks(labels, counts) for labels in zip(*pairs, strict=True)]
    margins = [np.bincount(rank, counts) for rank in ranks]

    # The least margin of each axis, if all up to a given rank are pooled.
    least = [np.minimum(each.cumsum(), np.append(each[1:], np.inf)) for each in margins]
    last = [0, 0]
    while least[0][last[0]] * least[1][last[1]] < _LEAST_EXPECTED * counts.sum():
        last[int(least[1][last[1]] < least[0][last[0]])] += 1

    places = tuple(np.maximum(rank - end, 0) for rank, end in zip(ranks, last, strict=True))
    table = np.zeros([place.max() + 1 for place in places])
    np.add.at(table, places, counts)
    return table


def _ranks(labels: tuple[Hashable, ...], counts: np.ndarray) -> np.ndarray:
    """A number for each label, with 0 for the rarest."""
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    which = np.array([numbers[label] for label in labels])
    return np.argsort(np.argsort(np.bincount(which, counts), kind="stable"))[which]

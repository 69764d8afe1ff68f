"""Which sites a lattice's rates and observable read, as proved from their traced graphs."""

import contextlib
import functools
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import tensorflow as tf
from scipy import sparse

from ldstop_tf.processes.rule import Rule, following
from ldstop_tf.structure import Expression, UnreadableError, expression_of

Window = tuple[int, ...]
_MOST_PAIRS = 2**18  # of a move and a site


def covered(sets: sparse.csr_array, windows: Sequence[Window]) -> np.ndarray:
    """For each row of `sets`, `[sets, sites]`, whether one of the windows holds all its sites."""
    sizes = np.diff(sets.indptr)
    if not (windows and len(sizes)):
        return sizes == 0
    shared = sets.astype(int) @ _as_sets(windows, sets.shape[1]).T
    return shared.max(axis=1).toarray().ravel() == sizes


def _as_sets(windows: Sequence[Window], size: int) -> sparse.csr_array:
    sites = np.fromiter(itertools.chain(*windows), int)
    starts = np.cumsum([0, *map(len, windows)])
    return sparse.csr_array((np.ones(len(sites), int), sites, starts), (len(windows), size))


def rates_and_g(rule: Rule, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Both `[batch, moves]`, in a form whose graph shows which sites each move reads."""
    arrivals = None
    if rule.g_on_pairs and rule.changes is not None:
        # The sites that a move leaves alone must be the same variables, so that they cancel.
        is_changed = np.zeros((rule.count, rule.x0.size + 1), bool)
        is_changed[np.arange(rule.count)[:, None], rule.changes.sites] = True
        is_changed = is_changed[:, :-1].reshape(rule.count, *rule.shape)
        arrivals = tf.where(is_changed, following(rule.changes, x), x[:, None])
    weights = rule.weights(x)
    return weights, rule.g(x, tf.ones_like(weights), arrivals)


def all_functions(rule: Rule, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """f, the rates and g. A g of two large states takes too long to analyse, and is left out."""
    if rule.g_on_pairs and (rule.changes is None or rule.count * rule.x0.size > _MOST_PAIRS):
        weights = rule.weights(x)
        return rule.f(x), weights, tf.zeros_like(weights)
    return rule.f(x), *rates_and_g(rule, x)


class Locality:
    """Of f, and if `of_moves` of the rates and g. What is not analysed is taken to read nothing."""

    def __init__(self, rule: Rule, of_moves: bool) -> None:
        self._rule = rule
        self._f: Expression | None = None
        self._moves: Expression | None = None
        with contextlib.suppress(UnreadableError):
            self._f = expression_of(rule.f, rule.shape)
            if of_moves:
                self._moves = expression_of(functools.partial(rates_and_g, rule), rule.shape)

    @property
    def is_known(self) -> bool:
        return self._moves is not None

    def moves_read_only(self, by_window: Mapping[Window, Sequence[int]]) -> bool:
        """Whether the rate and g of each move read no site outside that move's window."""
        if self._moves is None:
            return True
        of_move = {move: window for window, moves in by_window.items() for move in moves}
        windows = _as_sets([of_move[move] for move in sorted(of_move)] * 2, self._moves.inputs)
        read = self._moves.outputs_read
        return read.multiply(windows).count_nonzero() == read.count_nonzero()

    def split_f(
        self, choices: Sequence[Sequence[Window]]
    ) -> tuple[Expression | None, sparse.csr_array]:
        """The terms of f that no choice of windows covers, and the sites that each other reads."""
        if self._f is None:
            return None, sparse.csr_array((0, self._rule.x0.size), dtype=bool)
        total = self._f.outputs
        sets = self._f.reads[total.indices]
        is_long = np.ones(total.nnz, bool)
        for windows in choices:
            if is_long.any():
                is_long &= ~covered(sets, windows)
        if not is_long.any():
            return None, sets
        entries = total.data[is_long], total.indices[is_long], [0, is_long.sum()]
        return self._f.of(sparse.csr_array(entries, total.shape)), sets[~is_long]

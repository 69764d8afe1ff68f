"""A term that reads many sites, as a finite automaton that reads them one after another.

The automaton's state is the vector of the partial sums that the term still needs. A threshold on a
sum of n spins then has about n states at each site, and a motif has a few, although a table of
either would have 2ⁿ entries. This is an ordered decision diagram, built by partial evaluation.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ldstop_tf.structure.expression import Expression, widened, without_rounding

_MOST_NUMBERS = 2**22  # in the partial sums of all states at one site
_RESOLUTION = 2.0**40  # partial sums that agree to one part in this are the same


class Automaton(NamedTuple):
    """It starts in state 0."""

    sites: np.ndarray  # in the order in which they are read
    transitions: list[np.ndarray]  # for each of them, from `[state, value]` to the next state
    results: np.ndarray  # the term's value in each final state
    examples: np.ndarray  # `[paths, sites]`: one path through each transition at the last site


@np.errstate(all="ignore")
def automaton_of(term: Expression, order: np.ndarray, values: int) -> Automaton | None:
    """For one output, and sites with values from 0 to `values − 1`. None if it is too large."""
    sites = order[np.isin(order, term.outputs_read.indices)]
    turn = np.zeros(term.inputs)
    turn[sites] = np.arange(len(sites))
    last_turn = term.reads.multiply(turn).max(axis=1).toarray().ravel()

    blocks = [argument for layer in term.layers for argument in layer.arguments]
    forms = sparse.vstack([widened(each, term.width) for each in (*blocks, term.outputs)]).tocsc()
    scales = abs(forms[:, 1:]).sum(axis=1) * values
    scales[scales == 0] = 1.0
    sums = forms[:, [0]].toarray().T
    sizes = scales + np.abs(sums[0])

    def add(variable: int, value: np.ndarray) -> None:
        own = slice(*forms.indptr[variable : variable + 2])
        sums[:, forms.indices[own]] += value[:, None] * forms.data[own]

    transitions = []
    paths = examples = np.zeros((1, 0), int)
    for now, site in enumerate(sites):
        if sums.size * values > _MOST_NUMBERS:
            return None
        read = np.tile(np.arange(values), len(sums))
        sums = np.repeat(sums, values, axis=0)
        examples = np.column_stack([np.repeat(paths, values, axis=0), read])
        add(1 + site, read)

        # A variable whose sites have all been read is computed, and its arguments are forgotten.
        first_form = 0
        for layer in term.layers:
            count = layer.variables.stop - layer.first
            for row in np.flatnonzero(last_turn[layer.variables] == now).tolist():
                own = first_form + row + count * np.arange(len(layer.arguments))
                arguments = sums[:, own]
                if layer.operation.jumps_at_integers:
                    arguments = without_rounding(arguments, sizes[own])
                add(layer.first + row, layer.operation.value(*arguments.T))
                sums[:, own] = 0.0
            first_form += count * len(layer.arguments)

        keys = np.rint((sums - sums[0]) / scales * _RESOLUTION) + 0.0
        rows = keys.view(f"V{keys.shape[1] * keys.itemsize}").ravel()
        _, kept, following = np.unique(rows, return_index=True, return_inverse=True)
        transitions.append(following.reshape(-1, values))
        sums, paths = sums[kept], examples[kept]

    results = sums[:, -1]
    return Automaton(sites, transitions, results, examples) if np.isfinite(results).all() else None

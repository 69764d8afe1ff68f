"""Reading and checking the matrix of a Markov chain, a jump process or a random walk."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ldstop_tf.errors import InputError, InputWarning, warn_at_caller
from ldstop_tf.inputs import sums
from ldstop_tf.inputs.classes import require_irreducible
from ldstop_tf.inputs.matrices import LabelledMatrix, read_adjacency, read_matrix
from ldstop_tf.inputs.messages import show, warn_of_repair
from ldstop_tf.inputs.moves import count_moves, unbroken_runs
from ldstop_tf.inputs.order import markov_p_value
from ldstop_tf.inputs.sums import COLUMNS, PRINTED_ROUNDING, ROWS
from ldstop_tf.inputs.values import marked_states

_FALSE_ALARMS = 1e-4  # the level of the test for memory


def read_transitions(obj: object, absorbing: object = None) -> LabelledMatrix:
    """Read a transition matrix; rows within 1% of summing to 1 are renormalised.

    It must be irreducible, unless some states are `absorbing`. Their rows may be empty.
    """
    labelled = read_matrix(obj, "`transitions`")
    if absorbing is not None:
        empty = np.diff(labelled.matrix.indptr) == 0
        loops = sparse.diags_array(1.0 * (empty & marked_states(absorbing, labelled.states)))
        labelled = LabelledMatrix(labelled.matrix + loops, labelled.states)
    matrix = labelled.matrix
    if sums.is_generator(matrix, ROWS) or sums.is_generator(matrix, COLUMNS):
        raise InputError(
            "`transitions` looks like a generator: its negative diagonal balances the other "
            "entries. Use `ld.JumpProcess(rates)` for a process in continuous time."
        )
    _require_no_negatives(labelled, "`transitions`", "Probabilities")
    errors, exact = sums.stochastic_error(matrix, ROWS), sums.machine_rounding(matrix)
    if sums.is_transposed(errors, sums.stochastic_error(matrix, COLUMNS), exact):
        raise InputError(
            "The columns of `transitions` sum to 1, but its rows must: entry (x, y) is the "
            "probability of going from x to y. Pass the transpose, `transitions.T`."
        )
    worst = int(errors.argmax())
    fault = f"the row of state {show(labelled.states[worst])} sums to {matrix[[worst]].sum():.10g}"
    if errors[worst] > PRINTED_ROUNDING:
        raise InputError(
            f"Each row of `transitions` must sum to 1, but {fault}. {_row_sum_remedy(labelled)}"
        )
    if absorbing is None:
        require_irreducible(labelled, "ld.MarkovChain(ld.largest_class(transitions))")
    if errors[worst] > exact:
        warn_of_repair(
            f"The rows of `transitions` sum to 1 only up to rounding ({fault}), so they were "
            "renormalised."
        )
    return labelled.normalised()


def read_rates(obj: object, absorbing: object = None) -> LabelledMatrix:
    """Read the off-diagonal rates, given alone or as a generator; `absorbing` is as above."""
    labelled = read_matrix(obj, "`rates`")
    rates = labelled.off_diagonal()
    _require_no_negatives(rates, "`rates`", "Rates off the diagonal")
    repair = _check_diagonal(labelled)
    # Left to guess, `largest_class` would take such rates for probabilities.
    kind = ', kind="rates"' if sums.is_stochastic(labelled.matrix) else ""
    if absorbing is None:
        require_irreducible(rates, f"ld.JumpProcess(ld.largest_class(rates{kind}))")
    if repair:
        warn_of_repair(repair)
    return rates


def read_walk(graph: object, weight: str | None = None) -> LabelledMatrix:
    """The transition matrix of the random walk on a networkx graph or an adjacency matrix.

    A graph is unweighted unless `weight` names an edge attribute. The entries
    of a matrix are always its weights.
    """
    adjacency = read_adjacency(graph, weight, "The adjacency matrix")
    _require_no_negatives(adjacency, "The adjacency matrix", "Weights")
    option = "" if weight is None else f", weight={weight!r}"
    require_irreducible(
        adjacency, f"ld.MarkovChain.random_walk(ld.largest_class(graph{option}){option})"
    )
    return adjacency.normalised()


def read_sequences(
    sequences: Sequence[object], absorbing: object = None
) -> tuple[LabelledMatrix, np.ndarray]:
    """The most likely transition matrix, and how many transitions from each state were seen."""
    runs = unbroken_runs(sequences)
    counts = read_matrix(count_moves(runs), "The sequence")
    observed = counts.normalised()
    if absorbing is None:
        require_irreducible(observed, "")
    transitions = read_transitions(observed, absorbing)

    if (p_value := markov_p_value(runs)) < _FALSE_ALARMS:
        warn_at_caller(
            "The data are not Markov: the next state also depends on the one before the present "
            f"(χ² test, p {f'= {p_value:.1g}' if p_value else '< 1e-300'}). Results are those of "
            "the first-order chain, and their errors leave out this bias. Use pairs as states, as "
            "in `from_sequence(list(zip(states, states[1:])))`.",
            InputWarning,
        )
    return transitions, counts.matrix.sum(axis=1)


def _require_no_negatives(labelled: LabelledMatrix, name: str, entries: str) -> None:
    negative = np.flatnonzero(labelled.matrix.data < 0)
    if negative.size:
        raise InputError(
            f"{name} has the negative entry {labelled.matrix.data[negative[0]]:.6g} "
            f"{labelled.describe_move(negative[0])}. {entries} cannot be negative: check the "
            "sign, or set it to 0 if it is a rounding error."
        )


def _row_sum_remedy(labelled: LabelledMatrix) -> str:
    if sums.is_stochastic(labelled.matrix, ROWS, total=100):
        return "The entries look like percentages: pass `transitions / 100`."
    if sums.is_stochastic(labelled.matrix, COLUMNS, total=100):
        return "The columns look like percentages: pass the transpose, `transitions.T / 100`."
    if np.diff(labelled.matrix.indptr).min() == 0:
        return (
            "A state with an empty row has no way out. Give it one, or drop such states and "
            "normalise the rest with `ld.MarkovChain.random_walk(ld.largest_class(transitions))`."
        )
    return (
        "For counts or weights use `ld.MarkovChain.random_walk(matrix)`, which normalises the "
        "rows; for rates use `ld.JumpProcess(rates)`."
    )


def _check_diagonal(labelled: LabelledMatrix) -> str | None:
    """Refuse a diagonal that shows a misunderstanding; describe one that is merely dropped."""
    matrix = labelled.matrix
    diagonal = matrix.diagonal()
    if diagonal.min() < 0:
        return _check_generator(labelled)
    if diagonal.max() == 0:
        return None
    if any(sums.is_stochastic(matrix, axis, one) for axis in (ROWS, COLUMNS) for one in (1, 100)):
        raise InputError(
            "`rates` looks like the transition matrix of a chain: it is stochastic and has a "
            "positive diagonal. Use `ld.MarkovChain(transitions)` for discrete time, or set the "
            "diagonal to 0 if these are rates."
        )
    return (
        f"The diagonal of `rates` is positive at state {show(labelled.states[diagonal.argmax()])}."
        " A jump from a state to itself changes nothing, so the diagonal was ignored."
    )


def _check_generator(labelled: LabelledMatrix) -> str | None:
    matrix = labelled.matrix
    errors, exact = sums.generator_error(matrix, ROWS), sums.machine_rounding(matrix)
    if sums.is_transposed(errors, sums.generator_error(matrix, COLUMNS), exact):
        raise InputError(
            "The columns of the generator `rates` sum to 0, but its rows must: entry (x, y) is "
            "the rate from x to y. Pass the transpose, `rates.T`."
        )
    worst = int(errors.argmax())
    fault = f"the row of state {show(labelled.states[worst])} sums to {matrix[[worst]].sum():.6g}"
    if errors[worst] > PRINTED_ROUNDING:
        raise InputError(
            f"`rates` has a negative diagonal, so each row must sum to 0, but {fault}. Mend "
            "that row, or set the diagonal to 0 and it is worked out for you."
        )
    if errors[worst] <= exact:
        return None
    return (
        f"The rows of the generator `rates` sum to 0 only up to rounding ({fault}), so its "
        "diagonal was recomputed."
    )

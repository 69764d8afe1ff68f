"""Terms of f that read many sites, such as thresholds and motifs, as a matrix-product operator.

Each state of a term's automaton is a channel. States with the same future share one, also across
terms. That is exact, whereas a singular value decomposition would lose the rarest states.
"""

import numpy as np

from ldstop_tf.processes.tables import MOST_PATTERNS, Tables, UnsuitableError
from ldstop_tf.sampling.matrix_product.operators import Operator
from ldstop_tf.sampling.matrix_product.policy import POLICY
from ldstop_tf.structure.automata import Automaton, automaton_of

Weighted = tuple[float, Automaton]
_CHECKED_PATHS = 2**12


def automata_of(tables: Tables, order: np.ndarray) -> list[Weighted]:
    """One for each long-ranged term of f, with that term's coefficient."""
    f, terms = tables.long_range, list[Weighted]()
    if f is None:
        return terms
    is_broad = np.diff(f.reads.indptr) > np.log(MOST_PATTERNS) / np.log(tables.values)
    if np.any((f.quadratic_part()[1] & is_broad)[f.outputs.indices]):
        raise UnsuitableError("f couples all pairs of sites, which sampled controls do too")

    for variable, coefficient in zip(f.outputs.indices, f.outputs.data, strict=True):
        automaton = automaton_of(f.variable(variable), order, tables.values)
        if automaton is None:
            raise UnsuitableError("a term of f depends on too many sites in too many ways")
        terms.append((float(coefficient), automaton))

    # The user's own arithmetic decides on which side of a threshold a tie falls.
    examples = []
    for _, automaton in terms:
        paths = automaton.examples[: max(_CHECKED_PATHS // len(terms), 1)]
        examples.append(np.zeros((len(paths), tables.size), int))
        examples[-1][:, automaton.sites] = paths
    if not tables.agree(np.concatenate(examples)):
        raise UnsuitableError("rounding decides the value of f at some states")
    return terms


def size_of(terms: list[Weighted]) -> float:
    """The most by which one term varies."""
    return max((abs(factor) * np.ptp(each.results) for factor, each in terms), default=0.0)


def operator_of(terms: list[Weighted], order: np.ndarray, values: int) -> Operator:
    """The diagonal operator of their sum.

    What is left of a term after some position has a label: its channel there, counted from 1, or
    if it is constant, a negative number that points into `constants`.
    """
    size, position_of = len(order), np.argsort(order)
    channels: list[dict[tuple[int, ...], int]] = [{} for _ in range(size + 1)]
    beginnings: list[list[tuple[float, np.ndarray]]] = [[] for _ in range(size)]
    constants = np.unique(np.concatenate([automaton.results for _, automaton in terms]))

    def label(position: int, children: tuple[int, ...]) -> int:
        if children[0] < 0 and len(set(children)) == 1:
            return children[0]
        return channels[position].setdefault(children, len(channels[position]) + 1)

    for factor, automaton in terms:
        read = dict(zip(position_of[automaton.sites].tolist(), automaton.transitions, strict=True))
        labels = np.searchsorted(constants, automaton.results) - len(constants)
        for position in range(max(read), min(read), -1):
            children = (
                labels[read[position]] if position in read else np.tile(labels, (values, 1)).T
            )
            distinct, places = np.unique(children, axis=0, return_inverse=True)
            labels = np.array([label(position, tuple(row)) for row in distinct.tolist()])[places]
            if len(channels[position]) > POLICY.most_channels:
                raise UnsuitableError("too many terms span one bond")
        beginnings[min(read)].append((factor, labels[read[min(read)][0]]))

    operator = []
    for position in range(size):
        shape = len(channels[position]) + 2, values, values, len(channels[position + 1]) + 2
        tensor = np.zeros(shape)
        tensor[0, :, :, 0] = tensor[-1, :, :, -1] = np.eye(values)
        rows = [(0, factor, tuple(children)) for factor, children in beginnings[position]]
        rows += [(channel, 1.0, children) for children, channel in channels[position].items()]
        for channel, factor, following in rows:
            for value, child in enumerate(following):
                weight = constants[child] if child < 0 else 1.0
                tensor[channel, value, value, max(child, -1)] += factor * weight
        operator.append(tensor)
    return operator

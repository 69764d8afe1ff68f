"""Chains and jump processes given by a matrix."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.inputs import markov, values
from ldstop_tf.inputs.matrices import LabelledMatrix
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.listed_dynamics import ListedSimulator
from ldstop_tf.processes.observable import Observable


class _Listed(Process):
    continuous_time: ClassVar[bool]

    def _set_up(self, labelled: LabelledMatrix, x0: Any) -> None:
        self.labelled = labelled
        x0 = getattr(self, "x0", None) if x0 is None else x0
        self.start = None if x0 is None else values.locate_state(labelled.states, x0)

    def _matrix(self, name: str, value: Any) -> Any:
        matrix = self._given(name, value)
        return matrix() if value is None and callable(matrix) else matrix

    @property
    def states(self) -> Sequence[Any]:
        """The labels of the states. Functions and simulations use positions in this list."""
        return self.labelled.states

    def simulator(self, observable: Observable | None, precision: str) -> Simulator:
        observable = self._require_ready("labelled", observable)
        return ListedSimulator(self.labelled, self.continuous_time, self.start, observable)


class MarkovChain(_Listed):
    """A chain in discrete time on states that can be listed.

    Args:
        transitions: A row-stochastic matrix: nested lists, NumPy, SciPy sparse (it stays sparse),
            a tensor or a DataFrame. A subclass may write `transitions(self)` instead.
        x0: The label of the state where walkers start; by default they start everywhere. The
            long-time results do not depend on it.
    """

    continuous_time = False

    def __init__(self, transitions: Any = None, x0: Any = None) -> None:
        self._set_up(markov.read_transitions(self._matrix("transitions", transitions)), x0)

    @classmethod
    def random_walk(cls, graph: Any, weight: str | None = None, x0: Any = None) -> Self:
        """The walk that leaves each node along an edge chosen at random.

        Args:
            graph: A networkx graph, or an adjacency matrix whose entries are the weights.
            weight: The edge attribute to choose in proportion to; by default edges are equal.
            x0: As for a `MarkovChain`.
        """
        chain = cls.__new__(cls)
        chain._set_up(markov.read_walk(graph, weight), x0)
        return chain


class JumpProcess(_Listed):
    """A process in continuous time on states that can be listed.

    Args:
        rates: The rates from row to column, alone or as a generator, in any container that
            `MarkovChain` takes. A subclass may write `rates(self)` instead.
        x0: As for a `MarkovChain`.
    """

    continuous_time = True

    def __init__(self, rates: Any = None, x0: Any = None) -> None:
        self._set_up(markov.read_rates(self._matrix("rates", rates)), x0)

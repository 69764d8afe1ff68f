"""Huge sets of states as decision diagrams, closed under local moves by saturation.

A node is a number: 0 is the empty set, 1 the empty word, and any other has a child for each value.
"""

import contextlib
import sys
from collections.abc import Iterator, Sequence

import numpy as np

from ldstop_tf.processes.tables import UnsuitableError
from ldstop_tf.sampling.matrix_product.policy import POLICY

Move = tuple[Sequence[int], Sequence[int], np.ndarray]  # positions, shifts, and where it can happen
_DONE = 0  # the relation that changes nothing further


class Diagrams:
    """A store of nodes, in which equal sets are the same node."""

    def __init__(self, size: int, values: int) -> None:
        self.size, self.values = size, values
        self.children: list[tuple[int, ...]] = [(0,) * values, ()]
        self._nodes = {self.children[0]: 0}
        self._unions: dict[tuple[int, int], int] = {}

    def node(self, children: Sequence[int]) -> int:
        key = tuple(children)
        if (found := self._nodes.setdefault(key, len(self.children))) == len(self.children):
            self.children.append(key)
        return found

    def union(self, one: int, other: int) -> int:
        if one == other or not (one and other):
            return one or other
        key = (one, other) if one < other else (other, one)
        if (found := self._unions.get(key)) is None:
            pairs = zip(self.children[one], self.children[other], strict=True)
            found = self._unions[key] = self.node([self.union(*pair) for pair in pairs])
        return found

    def outside(self, node: int, other: int) -> np.ndarray | None:
        """A state of the first set that the second lacks, if there is one."""
        if self.union(node, other) == other:
            return None
        state, random = [], np.random.RandomState(0)
        for _ in range(self.size):
            pairs = list(zip(self.children[node], self.children[other], strict=True))
            state.append(random.choice([v for v, p in enumerate(pairs) if self.union(*p) != p[1]]))
            node, other = pairs[state[-1]]
        return np.array(state)

    def layers(self, node: int) -> list[np.ndarray]:
        """At each position, from `[label, value]` to the next label, or to −1."""
        tables, nodes = [], np.array([node])
        for _ in range(self.size):
            children = np.array([self.children[each] for each in nodes])
            nodes = np.unique(children[children > 0])
            tables.append(np.where(children > 0, np.searchsorted(nodes, children), -1))
        return tables

    @contextlib.contextmanager
    def depth(self) -> Iterator[None]:
        """Room for recursions as deep as the chain is long."""
        before = sys.getrecursionlimit()
        sys.setrecursionlimit(before + 6 * self.size)
        try:
            yield
        finally:
            sys.setrecursionlimit(before)


class Closure:
    """The states that some moves reach. Each node is closed under the moves that lie below it."""

    def __init__(self, store: Diagrams, moves: Sequence[Move]) -> None:
        self.store = store
        self._relations: list[tuple[tuple[int, int, int], ...]] = [()]
        self._known: dict[tuple[tuple[int, int, int], ...], int] = {}
        self._images: dict[tuple[int, int], int] = {}
        self._starting: list[set[tuple[int, int, int]]] = [set() for _ in range(store.size)]
        for positions, shifts, allowed in moves:
            order = np.argsort(positions)
            factors = [(positions[i], shifts[i]) for i in order]
            top = self._relation(factors[0][0], factors, allowed.transpose(order))
            self._starting[factors[0][0]].update(self._relations[top])

    def _relation(self, position: int, factors: list[tuple[int, int]], allowed: np.ndarray) -> int:
        """As (value, new value, the relation at the next position)."""
        if not factors:
            return _DONE
        values = self.store.values
        if position < factors[0][0]:
            below = self._relation(position + 1, factors, allowed)
            arrows = tuple((value, value, below) for value in range(values))
        else:
            arrows = tuple(
                (v, (v + factors[0][1]) % values, self._relation(position + 1, factors[1:], part))
                for v, part in enumerate(allowed)
                if part.any()
            )
        if (found := self._known.setdefault(arrows, len(self._relations))) == len(self._relations):
            self._relations.append(arrows)
        return found

    def of(self, state: np.ndarray) -> int:
        node = 1
        for position in reversed(range(self.store.size)):
            children = [node * (value == state[position]) for value in range(self.store.values)]
            node = self._saturated(position, list(map(int, children)))
        return node

    def _saturated(self, position: int, children: list[int]) -> int:
        union, grown = self.store.union, True
        while grown:
            grown = False
            for value, new, below in self._starting[position]:
                if children[value]:
                    joined = union(children[new], self._image(position + 1, children[value], below))
                    grown, children[new] = grown or joined != children[new], joined
        return self.store.node(children)

    def _image(self, position: int, node: int, relation: int) -> int:
        if relation == _DONE:
            return node
        if (found := self._images.get((node, relation))) is None:
            if len(self._images) > POLICY.most_set_operations:
                raise UnsuitableError("the states that x0 can reach have no simple description")
            store, children = self.store, [0] * self.store.values
            for value, new, below in self._relations[relation]:
                if child := store.children[node][value]:
                    image = self._image(position + 1, child, below)
                    children[new] = store.union(children[new], image)
            found = self._images[node, relation] = self._saturated(position, children)
        return found

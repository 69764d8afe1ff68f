"""Jump processes on a lattice, given by rules that rewrite short runs of sites."""

from collections.abc import Mapping

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from scipy import linalg

from ldstop_tf.core.dynamics import Dynamics
from ldstop_tf.core.space import Changes
from ldstop_tf.errors import InputError, ReducibleError
from ldstop_tf.inputs import functions, options, rewrites
from ldstop_tf.inputs.rewrites import Rewrite
from ldstop_tf.processes import layout
from ldstop_tf.processes.layout import PLACES, Law, Layout
from ldstop_tf.processes.local import LocalJumpProcess
from ldstop_tf.processes.observable import Observable
from ldstop_tf.processes.rule import following

Numbers = Mapping[str, float]


class LatticeProcess(LocalJumpProcess):
    """Sites with values from 0 to 9, rewritten a run at a time, in continuous time.

    `LatticeProcess({"10>01": 1.0, "01>10": 0.5}, [1, 0] * 20)` is an exclusion process on a ring.

    Args:
        rules: From each rule to its rate. A rule acts on every run of sites that matches its first
            side, along every axis. A one-site rule acts once a site.
        x0: The starting state. Its shape, of one to three axes, is the lattice's. It also sets
            the numbers that the rules conserve.
        periodic: Whether runs go round the ends.
        left: Further rules, for the first run of each line of an open lattice.
        right: The same for the last run.
    """

    rules: Numbers
    periodic: bool
    left: Numbers | None
    right: Numbers | None

    def __init__(
        self,
        rules: Numbers | None = None,
        x0: ArrayLike | None = None,
        periodic: bool = True,
        left: Numbers | None = None,
        right: Numbers | None = None,
    ) -> None:
        self.rules, self.left, self.right = self._given("rules", rules), left, right
        self.periodic = options.one_of("periodic", periodic, [True, False])
        self.x0 = rewrites.read_start(self._given("x0", x0), self._named)
        _ = self._layout  # so that a rule which does not fit is refused at once

    def _declared(self) -> tuple[Numbers | None, ...]:
        """The rules at each of `PLACES`. They are read at each use, so a change is followed."""
        return self.left, self.rules, self.right

    @property
    def _laws(self) -> tuple[Law, ...]:
        laws = tuple(
            Law(place, *item)
            for place, given in zip(PLACES, self._declared(), strict=True)
            for item in rewrites.read_rates(place, given).items()
        )
        if not laws:
            raise InputError('`rules` is empty. Give at least one, such as {"10>01": 1.0}.')
        if self.periodic and any(law.place != "rules" for law in laws):
            raise InputError(
                "`left` and `right` act at open ends, and the lattice is periodic. Pass "
                "periodic=False."
            )
        return laws

    @property
    def _named(self) -> set[int]:
        return {value for law in self._laws for side in law.rewrite for value in side}

    @property
    def _layout(self) -> Layout:
        return layout.layout_of(self._laws, self.x0.shape, bool(self.periodic), self.values)

    @property
    def values(self) -> int:
        """Sites hold 0 to `values − 1`."""
        return max(self._named) + 1

    @property
    def range(self) -> int:
        """The longest run that a rule reads."""
        return self._layout.windows.shape[1]

    @property
    def conserved(self) -> np.ndarray:
        """`[numbers, values]`: weights of the values whose sum over the sites no rule changes.

        With the number of sites, they span all such sums. Exclusion on a ring gives `[[0, 1]]`.
        """
        net = [
            np.bincount(after, minlength=self.values) - np.bincount(before, minlength=self.values)
            for _, (before, after), rate in self._laws
            if rate
        ]
        basis = linalg.null_space(np.array([np.eye(self.values)[0], *net])).T
        pivots = np.sort(linalg.qr(basis, pivoting=True)[2][: len(basis)])
        return np.linalg.solve(basis[:, pivots], basis).round(12) + 0.0

    @property
    def symmetries(self) -> frozenset[str]:
        """Which of `"translation"`, `"reflection"` and `"inversion"` leave the rules unchanged.

        Inversion takes each value v to `values − 1 − v`.
        """
        laws, top = {law for law in self._laws if law.rate}, self.values - 1
        reflected = {
            Law(PLACES[-1 - PLACES.index(place)], Rewrite(before[::-1], after[::-1]), rate)
            for place, (before, after), rate in laws
        }
        inverted = {
            Law(place, Rewrite(*(tuple(top - v for v in side) for side in rewrite)), rate)
            for place, rewrite, rate in laws
        }
        holds = {
            "translation": self.periodic,
            "reflection": reflected == laws,
            "inversion": inverted == laws,
        }
        return frozenset(name for name in holds if holds[name])

    @property
    def changes(self) -> Changes:
        """What each move does."""
        return self._layout.changes

    @property
    def windows(self) -> np.ndarray:
        """`[moves, range]`: the sites that each move reads, padded with −1."""
        return self._layout.windows

    def rates(self, x: tf.Tensor) -> tf.Tensor:
        """`[batch, moves]`: the rate of each move."""
        return self._layout.rates(x)

    def move_rates(self, x: tf.Tensor) -> tf.Tensor:
        """The same, whatever a subclass makes of `rates`."""
        return functions.tidy(self.rates(x), x, [len(self.changes.sites)])

    def moves(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Every next state, and the rates."""
        return following(self.changes, x), self.move_rates(x)

    def make_dynamics(self, observable: Observable | None, precision: str) -> Dynamics:
        self._require_ready("x0", observable)
        end = self._layout.dead_end(rewrites.read_start(self.x0, self._named))
        if (
            end is not None
            and not self.ends
            and not np.any(self.move_rates(tf.constant(end[None], tf.float64)))
        ):
            shown = np.array2string(end, threshold=32, max_line_width=999)
            raise ReducibleError(
                f"From x0 the rules can reach the absorbing state {shown}, which has no way out. "
                "Add a rule that leaves it, however slowly, or forbid those that enter it. "
                "To study the time until it is reached, use `process.killed(where)`."
            )
        return super().make_dynamics(observable, precision)

    def activity(self) -> Observable:
        """The number of moves in unit time."""
        return Observable(g=1.0, name="activity")

    def current(
        self,
        weights: Numbers | None = None,
        *,
        axis: int | None = None,
        left: Numbers | None = None,
        right: Numbers | None = None,
    ) -> Observable:
        """A weight for each move of each rule, in unit time: `{"10>01": 1, "01>10": -1}`.

        Args:
            weights: They apply wherever the rule acts, at the ends too. Other rules count 0.
            axis: Count the moves along this axis alone.
            left: Weights for the rules of the left end, which take precedence there.
            right: The same for the right end.
        """
        given = zip(("left", "weights", "right"), (left, weights, right), strict=True)
        read = {
            place: rewrites.read_rewrites(name, {} if numbers is None else numbers)
            for place, (name, numbers) in zip(PLACES, given, strict=True)
        }
        if not any(read.values()):
            raise InputError('`current` needs weights, such as {"10>01": 1, "01>10": -1}.')
        for place, numbers in read.items():
            known = {law.rewrite for law in self._laws if place in ("rules", law.place)}
            # So one call serves a family of models, the totally asymmetric one included.
            for rewrite in numbers.keys() - known - {Rewrite(*each[::-1]) for each in known}:
                raise InputError(
                    f"The process has no rule '{rewrite}' to count. Choose from "
                    f"{sorted(map(str, known))}."
                )
        if axis is not None:
            options.one_of("axis", axis, range(-self.x0.ndim, self.x0.ndim))

        def weight(law: Law, along: int) -> float:
            anywhere = law.place == "rules" and len(law.rewrite.before) == 1
            if not (axis is None or anywhere or along == axis % self.x0.ndim):
                return 0.0
            return read[law.place].get(law.rewrite, read["rules"].get(law.rewrite, 0.0))

        return Observable(g=lambda x: self._layout.by_move(weight)(x), name="current")

    def count(self, weights: Numbers) -> Observable:
        """A weight for each run that holds a pattern, over time: `{"11": 1, "1": -0.5}`.

        Runs lie along every axis, and a single site counts once.
        """
        patterns, shape = rewrites.read_patterns("weights", weights), self.x0.shape
        if not patterns:
            raise InputError('`count` needs weights, such as {"11": 1}.')
        placed = []
        for pattern, weight in patterns.items():
            runs = [
                layout.runs_of(shape, len(pattern), axis, self.periodic).reshape(-1, len(pattern))
                for axis in layout.axes_for(shape, len(pattern))
                if len(pattern) <= shape[axis]
            ]
            if not runs or max(pattern) >= self.values:
                raise InputError(
                    f"The pattern '{''.join(map(str, pattern))}' cannot occur on a lattice of "
                    f"shape {shape} with values 0 to {self.values - 1}. Leave it out."
                )
            placed.append((np.concatenate(runs), np.array(pattern), weight))

        def f(x: tf.Tensor) -> tf.Tensor:
            flat, total = tf.reshape(x, [-1, self.x0.size]), 0.0
            for runs, pattern, weight in placed:
                matches = tf.equal(tf.gather(flat, runs, axis=1), tf.cast(pattern, x.dtype))
                total += weight * tf.reduce_sum(tf.cast(tf.reduce_all(matches, 2), x.dtype), 1)
            return total

        return Observable(f=f)

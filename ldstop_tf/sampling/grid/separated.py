"""A diffusion of many coordinates whose independent parts each fit on a grid. Their λ add up."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ldstop_tf.controls import grids
from ldstop_tf.core.solving import Allowance, Outcome, Solution, Solver
from ldstop_tf.processes.fields import Fields
from ldstop_tf.sampling.grid.policy import POLICIES
from ldstop_tf.sampling.grid.separation import Separation, separate
from ldstop_tf.sampling.grid.solver import grid_solver

_SUMS = ("scgf", "a", "rate", "curvature")
_SOLVED = (Outcome.SETTLED, Outcome.ONE_BASIN)
_CHECKED_NUMBERS = 2**22


def separated_solver(fields: Fields) -> "SeparatedSolver | None":
    """None unless the variables separate, and every part suits a grid."""
    if not fields.is_plain or (separation := separate(fields, max(POLICIES))) is None:
        return None
    solvers = [solver for part in separation.parts if (solver := grid_solver(part.fields))]
    return SeparatedSolver(separation, solvers) if len(solvers) == len(separation.parts) else None


class SeparatedSolver:
    """A part that the observable does not see is solved at k = 0 alone, for its typical states."""

    def __init__(self, separation: Separation, solvers: Sequence[Solver]) -> None:
        self.separation, self.solvers = separation, solvers
        self.sizes = tuple(len(part.axes) for part in separation.parts if part.is_observed)

    @functools.cached_property
    def _unobserved(self) -> dict[int, Solution]:
        rough, pairs = Allowance(lambda scgf: 1e-2 * abs(scgf), False), enumerate(self.solvers)
        return {
            place: list(solver.stages(0.0, np.zeros(0), rough))[-1]
            for place, solver in pairs
            if not self.separation.parts[place].is_observed
        }

    def stages(self, k: float, start: np.ndarray, allowance: Allowance) -> Iterator[Solution]:
        found: list[Solution] = []
        for place, solver in enumerate(self.solvers):
            known = self._unobserved.get(place)
            found.append(known or list(solver.stages(k, np.zeros(0), allowance))[-1])
            if not (found[-1].states.size if known else found[-1].outcome in _SOLVED):
                yield Solution(found[-1].outcome, found[-1].method)
                return
        yield self._joined(k, found)

    @np.errstate(all="ignore")
    def _joined(self, k: float, found: list[Solution]) -> Solution:
        separation, random = self.separation, np.random.RandomState(0)
        model, pairs = separation.model, list(zip(separation.parts, found, strict=True))
        z = np.empty(
            (_CHECKED_NUMBERS // model.size ** (2 + model.fields.noise_varies) + 256, model.size)
        )
        for part, own in pairs:
            z[:, part.axes] = own.states[random.randint(len(own.states), size=len(z))]
        if not separation.holds(z):
            return Solution(
                Outcome.UNRESOLVED, "the parts are coupled where the driven process goes"
            )
        pairs = [(part, own) for part, own in pairs if part.is_observed]
        names = [name + end for name in _SUMS for end in ("", "_err")]
        sums: dict[str, Any] = {name: sum(getattr(own, name) for _, own in pairs) for name in names}
        for name, shift in (("scgf", k * separation.constant), ("a", separation.constant)):
            sums[name + "_err"] += 1e-12 * (abs(sums[name]) + abs(shift)) * (name == "a" or k != 0)
            sums[name] += shift
        is_settled = all(own.outcome is Outcome.SETTLED for _, own in pairs)
        return Solution(
            Outcome.SETTLED if is_settled else Outcome.ONE_BASIN,
            f"grids on {len(pairs)} of {len(found)} independent parts, extrapolated",
            a_spread=float(np.linalg.norm([own.a_spread for _, own in pairs])),
            weights=grids.join([(model.inverse[part.axes], own.weights) for part, own in pairs]),
            states=model.states(z[:256]),
            **sums,
        )

"""The stages of one k: a race between starts in different phases, and the winner's errors."""

from collections.abc import Iterator

import numpy as np

from ldstop_tf._numerics.newton_steps import threads_for
from ldstop_tf.controls import matrix_product as control
from ldstop_tf.core.solving import Allowance, Outcome, Solution, until_final
from ldstop_tf.processes.tables import UnsuitableError
from ldstop_tf.sampling.matrix_product import states
from ldstop_tf.sampling.matrix_product.chain import Chain, Tilted
from ldstop_tf.sampling.matrix_product.phase import Phase
from ldstop_tf.sampling.matrix_product.policy import POLICY
from ldstop_tf.sampling.matrix_product.states import State

_STORED_WEIGHT = 1e-22


class MatrixProductSolver:
    """Raises the bond dimension until λ and a settle, or up to `most_bond`."""

    def __init__(self, chain: Chain, most_bond: int | None = None) -> None:
        room = int(np.sqrt(POLICY.most_numbers / (chain.size * chain.values)))
        self.chain, self.most_bond = chain, most_bond or min(POLICY.most_bond, room)

    def stages(self, k: float, start: np.ndarray, allowance: Allowance) -> Iterator[Solution]:
        steps = self._stages(float(k), start, allowance)
        # The products are too small for threads.
        return until_final(steps, lambda: threads_for(0), UnsuitableError, "no matrix product")

    def _stages(self, k: float, start: np.ndarray, allowance: Allowance) -> Iterator[Solution]:
        tilted = self.chain.tilted(k)
        phases = [
            Phase(tilted, self.chain.sector, state, weight, self.most_bond)
            for state, weight in self._starts(k, tilted, start)
        ]
        most_work = POLICY.most_work * (POLICY.extra_work_asked if allowance.asked else 1.0)
        everyone, shown, work, wanted = list(phases), 0.0, 0.0, np.zeros(2)
        while True:
            best = self._race(phases, wanted)
            before, work = work, sum(phase.work for phase in everyone)
            doubt = sum(_doubt(best, rival) for rival in phases[1:])
            # What is worth having depends on what the next round will have cost.
            wanted = self._wanted(k, best, allowance, 2 * work - before)
            wanted = np.maximum(wanted, 3 * best.rounding)
            is_last = all(phase.is_spent for phase in phases) or work > most_work
            if is_last or np.all(best.errors + doubt <= wanted):
                best.audit()
            errors = best.errors + doubt
            if is_last or np.all(errors <= wanted):
                break
            if work > 2 * shown + POLICY.cheap_work / 2 and np.isfinite(errors).all():
                shown = work
                yield self._solution(k, Outcome.REFINING, best, errors)
        errors += sum(_tunnelling(best, rival) for rival in (*everyone, *self._twin(best, wanted)))
        if not np.isfinite(errors).all():
            raise UnsuitableError("the sweeps do not settle")
        size = max(abs(best.values[0]), abs(k * best.values[1] * tilted.units[1] / tilted.units[0]))
        is_rough = k and errors[0] > max(POLICY.large_error * size, wanted[0])
        if not k and errors[1] > max(POLICY.large_error**0.5 * abs(best.values[1]), wanted[1]):
            is_rough = True
        solution = self._solution(
            k, Outcome.TRUNCATED if is_rough else Outcome.SETTLED, best, errors
        )
        if allowance.reported and not k:
            curvature, error = self._curvature(best)
            solution = solution._replace(curvature=curvature, curvature_err=error)
        yield solution

    def _starts(
        self, k: float, tilted: Tilted, weights: np.ndarray
    ) -> Iterator[tuple[State, float]]:
        """The last k's answer; V = 0; and states where the process may sit still or jam.

        Each comes with the least weight to keep at first.
        """
        chain, sector = self.chain, self.chain.sector
        known, bond = POLICY.known_weight, min(POLICY.known_bond, self.most_bond)
        if weights.size and weights[0] == chain.values:
            earlier = control.unpack(weights, chain.size)
            yield states.right_canonical(earlier, sector, known, bond)[0], known
        on_site = tilted.gauge.mean(axis=(2, 3)) + np.roll(tilted.gauge.mean(axis=(1, 3)), 1, 0)
        on_site += np.roll(tilted.gauge.mean(axis=(1, 2)), 2, 0)
        least = POLICY.first_weight if k else known
        flat = states.spread_over(sector, -on_site[chain.order])
        flat = states.right_canonical(flat, sector, least, bond)[0]
        yield flat, least
        if not k:
            return
        diagonal = [tensor * np.eye(chain.values)[:, :, None] for tensor in tilted.generator]
        usual = states.mean(flat, diagonal, flat)
        extremes = [states.richest(sector, value) for value in range(chain.values)]
        favoured = chain.distinct(chain.favoured(k))
        candidates = chain.distinct([*favoured, states.stillest(sector, diagonal), *extremes])
        for place, state in enumerate(candidates):
            still = states.product(np.eye(chain.values)[state])
            if place < len(favoured) or states.mean(still, diagonal, still) > usual:
                yield still, least

    def _twin(self, best: Phase, wanted: np.ndarray) -> Iterator[Phase]:
        """If the best has broken a ring's symmetry, the same phase at the next place round."""
        chain = self.chain
        if chain.period == chain.size:
            return
        drawn, means = map(chain.by_site, states.draw(best.left, best.right, 1))
        if np.abs(means - chain.restored(means)).max() > POLICY.broken_symmetry:
            turned = np.roll(drawn[0], chain.period)[chain.order]
            start = states.product(np.eye(chain.values)[turned])
            twin = Phase(best.tilted, chain.sector, start, POLICY.first_weight, self.most_bond)
            while twin.work < best.work and not twin.is_spent and np.any(twin.errors > wanted):
                twin.advance(wanted)
            yield twin

    @staticmethod
    def _race(phases: list[Phase], wanted: np.ndarray) -> Phase:
        """A round of sweeps. Leaves the best first, and drops those that lost or have met it."""
        going = [phase for phase in phases if not phase.is_spent]
        going = [phase for phase in going if np.any(phase.errors > wanted)] or going
        # The leader's sweeps grow dear, so it waits while a cheap rival is undecided.
        most_work = POLICY.lead * min((phase.work for phase in going), default=0.0)
        for phase in going:
            if phase.work <= max(most_work, POLICY.cheap_work / 4):
                phase.advance(wanted)
        phases.sort(key=lambda phase: -phase.standing)
        kept = phases[:1]
        for rival in phases[1:]:
            # Without symmetry an unfinished value may also be too high.
            lowest = kept[0].values[0] - (0.0 if rival.tilted.symmetric else kept[0].margin)
            has_lost = rival.ceiling < lowest
            met = (states.overlap(rival.right, other.right) > POLICY.same_phase for other in kept)
            if not (has_lost or any(met)):
                kept.append(rival)
        phases[:] = kept
        return kept[0]

    def _wanted(self, k: float, phase: Phase, allowance: Allowance, work: float) -> np.ndarray:
        """The errors that would do, in the operators' units."""
        units = phase.tilted.units
        scgf, a = np.abs(np.nan_to_num(phase.values) * units)
        size = scgf if k and scgf else units[0]
        cheap = POLICY.cheap_work * max(self.chain.size / POLICY.cheap_sites, 1.0)
        share, effort = allowance(size) / size, max(work / cheap, 1.0)
        if not allowance.asked:
            share = min(share * POLICY.aim * effort**6, POLICY.loosest_aim)
        # a is of first order in the vectors' errors where λ is of second.
        of_a = max(min(POLICY.aim_in_a * effort**8, 100 * POLICY.loosest_aim), 30 * share)
        if not k:
            return np.array([np.inf, 30 * of_a * max(a / units[1], 1.0)])
        return np.array([share * scgf, of_a * max(a, scgf / abs(k))]) / units

    def _curvature(self, origin: Phase) -> tuple[float, float]:
        """λ''(0) from λ at a small k on each side. Its error shows in the slope of a."""
        units = origin.tilted.units
        step, found = 0.05 * units[0] / units[1] / self.chain.size, (np.nan, np.inf)
        for _ in range(3):
            above, below = (self._beside(origin, side) for side in (step, -step))
            curvature, slope = (above[0] + below[0]) / step**2, (above[1] - below[1]) / (2 * step)
            noise = (above[2] + below[2]) / step**2
            error = abs(curvature - slope) + noise
            if error * abs(found[0]) > found[1] * abs(curvature):  # relatively worse: it is noise
                break
            found = curvature, error
            if error <= 10 * POLICY.curvature * abs(curvature) + 3 * noise:
                break
            step /= 16
        return float(np.maximum(found[0], 0.0)), float(found[1])

    def _beside(self, origin: Phase, k: float) -> tuple[float, float, float]:
        """λ, a, and the error of λ."""
        tilted, typical = self.chain.tilted(k), origin.values[1] * origin.tilted.units[1]
        bond = min(origin.cap, POLICY.known_bond)
        start = states.right_canonical(origin.right, self.chain.sector, origin.least_weight, bond)[
            0
        ]
        phase = Phase(tilted, self.chain.sector, start, origin.least_weight, bond)
        wanted, most_work = 0.0, max(origin.work, POLICY.cheap_work) / 4
        while phase.sweeps < 2 or (
            phase.margin > wanted and phase.work < most_work and not phase.is_spent
        ):
            phase.advance(np.array([wanted, np.inf]))
            wanted = POLICY.curvature * abs(phase.values[0] - k * typical / tilted.units[0]) / 10
        scgf, a = phase.values * tilted.units
        return scgf, a, phase.margin * tilted.units[0]

    def _solution(self, k: float, outcome: Outcome, phase: Phase, errors: np.ndarray) -> Solution:
        chain, units = self.chain, phase.tilted.units
        (scgf, a), (scgf_err, a_err) = phase.values * units, errors * units
        drawn, means = states.draw(phase.left, phase.right, POLICY.typical_states)
        typical, shape = chain.by_site(drawn), chain.tables.rule.shape
        if not chain.tables.agree(typical):
            raise UnsuitableError("the rule has a longer range at the driven process's states")
        bond = min(self.most_bond, POLICY.guide_bond if outcome is Outcome.TRUNCATED else 2**31)
        stored = states.right_canonical(phase.right, chain.sector, _STORED_WEIGHT, bond)[0]
        method = f"matrix product of bond dimension {max(map(len, stored))}"
        if outcome is Outcome.TRUNCATED:
            # Walkers are blind to states that were cut off, so those get about their weight back.
            lost = max(phase.dropped, 1 - states.overlap(stored, phase.right) ** 2)
            stored = [tensor + np.sqrt(lost / chain.size) / 2 for tensor in stored]
        if not k:
            scgf, scgf_err = 0.0, 0.0
        return Solution(
            outcome,
            method,
            scgf=float(scgf),
            scgf_err=float(scgf_err),
            a=float(a),
            a_err=float(a_err),
            rate=float(max(k * a - scgf, 0.0)),
            rate_err=float(abs(k) * a_err + scgf_err),
            a_spread=chain.local_spread(typical),
            weights=control.pack(chain.order, phase.tilted.gauge, stored)
            if k
            else control.blank(chain.size),
            states=typical.reshape(-1, *shape).astype(float),
            mean_state=chain.restored(chain.by_site(means)).reshape(shape),
        )


def _tunnelling(best: Phase, rival: Phase) -> np.ndarray:
    """What a mixture of two phases would gain. Sweeps are too local to find it."""
    if states.overlap(best.right, rival.right) > POLICY.same_phase:
        return np.zeros(2)
    across = states.mean(rival.left, best.tilted.generator, best.right) - best.values[0]
    coupling = np.nan_to_num(states.overlap(rival.left, best.right) * abs(across))
    apart = np.fmax(abs(best.values[0] - rival.values[0]) - rival.margin, 1e-300)
    gain = coupling * min(coupling, apart) / apart
    return gain * np.array([4.0, 4.0 * len(best.right)])


def _doubt(best: Phase, rival: Phase) -> np.ndarray:
    """What a phase that has not lost yet may change."""
    ahead = rival.values[0] + rival.errors[0] - best.values[0]
    return np.array([max(ahead, 0.0), abs(rival.values[1] - best.values[1])])

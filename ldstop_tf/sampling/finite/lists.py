"""Sums at finite times for matrices, rules and independent draws."""

import contextlib
import functools

import numpy as np
from scipy import special

from ldstop_tf._numerics.inversion import Inversion, Structure, span_of
from ldstop_tf._numerics.ledger import Budget, Ledger, UnaffordableError
from ldstop_tf._numerics.propagation import Transform, Window
from ldstop_tf.core.events import Finding, Question, Start
from ldstop_tf.processes.quadrature import Nodes, Quadrature
from ldstop_tf.sampling.finite.totals import Listed, inverted, stationary_law
from ldstop_tf.sampling.region.growing import Lists, Nearest
from ldstop_tf.sampling.region.listing import Reader
from ldstop_tf.sampling.region.policy import POLICY

_MOST_STATES, _SETTLED, _SEARCH_WORK = 2**16, 1e-7, 1e9
_LEAST_LOG_WEIGHT = -100.0  # of the nodes at which `f` is compared with NumPy
_BINS, _WIDEST = 2**14, 50.0  # frequencies are scanned up to this, over the spread of one draw


class MatrixSums:
    states = np.zeros(0)  # its functions were tabulated by NumPy itself

    def __init__(self, ledger: Ledger, alive: np.ndarray, start: Start, budget: Budget) -> None:
        self.ledger, self.alive, self.start, self.budget = ledger.only(alive), alive, start, budget

    @functools.cached_property
    def listed(self) -> Listed:
        if self.start.states is None:
            return Listed(self.ledger, stationary_law(self.ledger), self.budget)
        counts = np.bincount(self.start.states, minlength=len(self.alive))
        return Listed(self.ledger, counts[self.alive] / counts.sum(), self.budget)

    def answer(self, question: Question) -> Finding | None:
        with contextlib.suppress(UnaffordableError):
            return self.listed.answer(question)._replace(method="sums over all states")
        return None


class RuleSums:
    """Lists grow until the answer stays. Longer ones are then searched for a better phase."""

    def __init__(self, reader: Reader, start: Start, budget: Budget) -> None:
        self.start, self.budget = start, budget
        self.lists = Lists(
            reader, reader.x0 if start.states is None else start.states, _MOST_STATES
        )
        self._made: dict[int, Listed] = {}
        self.states = np.zeros(0)

    def _listed(self, nearest: Nearest) -> Listed:
        if (size := len(nearest.states)) not in self._made:
            self.states = nearest.states
            start = self.lists.start_in(nearest)
            if self.start.states is None:
                start = stationary_law(nearest.ledger)
            self._made[size] = Listed(nearest.leaking, start, self.budget)
        return self._made[size]

    def answer(self, question: Question) -> Finding | None:
        found, agrees, before, whole = None, False, np.nan, self.budget.left
        with contextlib.suppress(UnaffordableError):
            for nearest in self.lists:
                listed, size = self._listed(nearest), len(nearest.states)
                if not nearest.rim.any():
                    return listed.answer(question)._replace(method=f"all {size:,} states listed")
                if found is not None and not np.isnan(found.k):
                    log_mgf, error = listed.log_mgf(found.k, question.horizon)
                    agrees = (
                        abs(log_mgf - before)
                        <= _SETTLED * min(abs(before), 1) + error + found.error
                    )
                    if agrees and size < POLICY.long:
                        self.budget.left = min(self.budget.left, _SEARCH_WORK)
                        continue
                    if agrees:
                        break
                    self.budget.left = max(self.budget.left, whole / 2)
                found = listed.answer(question)._replace(
                    method=f"the nearest {size:,} states listed"
                )
                before = (
                    np.nan if np.isnan(found.k) else listed.log_mgf(found.k, question.horizon)[0]
                )
        return (
            found._replace(error=found.error + _SETTLED * min(abs(before), 1))
            if found and agrees
            else None
        )


class _DrawnTotal:
    """The sum of `count` draws, over the nodes of a quadrature."""

    def __init__(self, quadrature: Quadrature, count: float, budget: Budget) -> None:
        self.quadrature, self.count, self.budget = quadrature, count, budget
        nodes = quadrature.fine
        values, which = np.unique(nodes.f, return_inverse=True)
        masses = np.bincount(which, np.exp(nodes.log_weight))
        spread = np.sqrt(masses @ np.minimum((values - masses @ values) ** 2, 1e200))
        is_cut = quadrature.rim[nodes.f.argsort()[[0, -1]]]
        ends = np.where(is_cut, [-np.inf, np.inf], count * values[[0, -1]])
        self.structure = Structure(ends[0], ends[1], spread * np.sqrt(count) or np.ptp(values))
        is_discrete = quadrature.coarse.x.size == nodes.x.size or len(values) < len(nodes.f) / 100
        span, misfit = span_of(values, values[0]) if is_discrete else (0.0, 0.0)
        if span:
            lattice = {"span": span, "origin": count * values[0], "blur": count * misfit}
            self.structure = self.structure._replace(**lattice)
        elif is_discrete:
            raise UnaffordableError
        else:
            flat = np.bincount(which) > 2
            atoms = np.column_stack([count * values, count * np.log(masses)])[
                flat & (masses > 1e-6)
            ]
            self.structure = self.structure._replace(atoms=atoms)

    def transform(self, k: float, omegas: np.ndarray, window: Window) -> Transform:
        sums = self.quadrature.at(k)
        if not (sums.resolved and sums.contained):
            raise UnaffordableError
        rules = self.quadrature[:2] if len(omegas) else ()
        spectra = [self._spectrum(nodes, k, omegas, window.centre) for nodes in rules] or [
            omegas
        ] * 2
        error = self.count * sums.errors[0] + np.abs(np.subtract(*spectra)).max(initial=0.0)
        return Transform(self.count * sums.values[0] * bool(k), spectra[0], float(error))

    def _spectrum(self, nodes: Nodes, k: float, omegas: np.ndarray, centre: float) -> np.ndarray:
        law = special.softmax(nodes.log_weight + k * nodes.f)
        values, law = nodes.f[law > 1e-20] - centre / self.count, law[law > 1e-20]
        self.budget.spend(60 * len(law) * len(omegas))
        return np.array([law @ np.exp(1j * omega * values) for omega in omegas]) ** self.count

    def revives(self, k: float) -> bool:
        """Whether the tilted law has narrow peaks, so that its spectrum returns after dying out."""
        (_, mean, _, variance), law = self.quadrature.fine.tilted(k)
        reach = np.pi * _BINS / (8 * _WIDEST) * np.sqrt(variance)
        counts = np.histogram(self.quadrature.fine.f - mean, _BINS, (-reach, reach), weights=law)[0]
        spectrum = np.abs(np.fft.rfft(counts))[: _BINS // 16] ** self.count
        return bool(np.any((spectrum > 1e-4) & (np.minimum.accumulate(spectrum) < 1e-6 * spectrum)))


class DrawSums:
    def __init__(self, quadrature: Quadrature, budget: Budget) -> None:
        self.quadrature = quadrature
        self.states = quadrature.fine.x[quadrature.fine.log_weight > _LEAST_LOG_WEIGHT]
        self._total = functools.cache(lambda count: _DrawnTotal(quadrature, count, budget))
        self._inversion = functools.cache(lambda count: Inversion(self._total(count), []))

    @np.errstate(all="ignore")
    def answer(self, question: Question) -> Finding | None:
        (count, k, event), method = question, "quadrature over the support"
        if event is None:
            sums = self.quadrature.at(k)
            found = Finding(count * sums.values[0], count * sums.errors[0], method, k)
            return found if sums.resolved and sums.contained else None
        with contextlib.suppress(UnaffordableError):
            total = self._total(count)
            settled = event.settled_by(*total.structure[:2])
            if settled is not None and total.structure.span:
                return Finding(0.0 if settled else -np.inf, 0.0, method)
            found = inverted(self._inversion(count), event)._replace(method=method)
            if total.structure.span or not (total.revives(found.k) or found.value == -np.inf):
                return found
        return None

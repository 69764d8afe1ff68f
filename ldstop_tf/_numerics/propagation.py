"""E[exp((k + iω) S)] on a ledger, where S is the observable's total up to a finite time."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from ldstop_tf._numerics import resolvent
from ldstop_tf._numerics.ledger import Budget, Ledger, UnaffordableError

_EPS, _NONE = float(np.finfo(float).eps), np.zeros(0)
_MOST_NUMBERS, _MOST_DENSE = 2**21, 1500  # in the arrays of one call; states
_TAYLOR, _NEGLIGIBLE, _WIDEST = 14, 1e-15, 600.0
_LEAST_STEPS, _USUAL_STEPS = 8, 150  # of the rational method
# The Padé approximant (2, 3) of eˣ, which damps stiff modes, as partial fractions.
_DENOMINATOR = np.poly1d([-1 / 60, 3 / 20, -3 / 5, 1])
_POLES = _DENOMINATOR.roots
_RESIDUES = np.poly1d([1 / 20, 2 / 5, 1])(_POLES) / _DENOMINATOR.deriv()(_POLES)


class Transform(NamedTuple):
    """At one time. The error is that of both other entries."""

    log_mgf: float
    spectrum: np.ndarray  # E[exp(iω (S − centre))] under the tilt
    error: float


class Window(NamedTuple):
    """Where the tilted law of S lies, and the error that will do where more work lowers it."""

    centre: float = 0.0
    reach: float = 0.0
    accuracy: float = 1e-6


class _Task(NamedTuple):
    k: float
    omegas: np.ndarray
    horizon: float
    level: float  # taken off the observable in each unit of time, for the phases only
    turning: float = 0.0  # the most that a phase which lasts may turn by the horizon
    accuracy: float = 0.0


_ANYWHERE = Window()


class Propagator:
    """Takes the cheapest of three methods. `start` weighs the states, and may interpolate."""

    def __init__(self, ledger: Ledger, start: np.ndarray, budget: Budget) -> None:
        self.ledger, self.budget = ledger, budget
        self._places = np.flatnonzero(start)
        self._shares = start[self._places]
        self._escape = ledger.by_state(ledger.weights) + ledger.loss
        self._band = _envelope(ledger) if ledger.timed else math.inf
        self._walked: tuple[float, np.ndarray] = np.nan, np.zeros(0)
        self._top: tuple[tuple[float, float], float] = (np.nan, np.nan), np.nan

    @np.errstate(all="ignore")
    def __call__(
        self, k: float, horizon: float, omegas: np.ndarray = _NONE, window: Window = _ANYWHERE
    ) -> Transform:
        ledger, centre, level = self.ledger, window.centre, window.centre / horizon
        width = max(1, _MOST_NUMBERS // (len(ledger.weights) + 3 * ledger.size))
        if len(omegas) > width:
            parts = np.array_split(omegas, -(-len(omegas) // width))
            logs, spectra, errors = zip(*(self(k, horizon, p, window) for p in parts), strict=True)
            return Transform(logs[0], np.concatenate(spectra), max(errors))
        methods: list[tuple[float, Callable[[_Task], Transform], float]] = []
        inner = float(np.clip(level, ledger.f.min(), ledger.f.max())) if ledger.timed else level
        task = _Task(
            k, omegas, horizon, inner, omegas.max(initial=0.0) * window.reach, window.accuracy
        )
        columns = 1 + 4 * len(omegas)
        steps = self._steps(task)
        if ledger.size <= _MOST_DENSE and np.isfinite(steps):
            products = np.log2(steps + ledger.size) * (1 if ledger.timed else 1.5) + _TAYLOR
            each = 4e4 + columns * (300 + ledger.size**2 * (6 + ledger.size / 15))
            methods.append((products * each, self._squared, inner))
        living = min(len(omegas), 48 + len(omegas) * 60 / steps)
        each = 4e4 + (len(ledger.weights) + ledger.size) * (25 + 12 * living)
        methods.append((steps * each, self._stepped, inner))
        implicit = self._rational_work(task, max(_USUAL_STEPS, 5 * task.turning))
        methods.append((3e6 + implicit, self._rational, level))
        for work, method, own in sorted(
            methods, key=lambda each: np.nan_to_num(each[0], nan=np.inf)
        ):
            with contextlib.suppress(UnaffordableError):
                self.budget.spend(work if method == self._squared else 0 * work)
                if work <= self.budget.left:
                    found = method(task._replace(level=own))
                    turn = np.exp(1j * omegas * (own * horizon - centre))
                    return found._replace(spectrum=found.spectrum * turn)
        raise UnaffordableError

    def _diagonal(self, k: float) -> np.ndarray:
        return k * self.ledger.f - self._escape

    def _tilted(self, k: float) -> np.ndarray:
        return self.ledger.weights * np.exp(k * self.ledger.gains)

    def _ceiling(self, k: float) -> float:
        """No path's weight grows faster."""
        return float(np.max(self.ledger.by_state(self._tilted(k)) + self._diagonal(k)))

    def _pace(self, task: _Task) -> float:
        """Of a clock that ticks faster than any jump, and than any phase turns."""
        turning = np.abs(task.omegas).max(initial=0.0) * np.abs(self.ledger.f - task.level).max()
        pace = self._ceiling(task.k) - self._diagonal(task.k).min()
        return max(1.05 * pace, turning**2 * task.horizon / 8, turning, 1 / task.horizon)

    def _steps(self, task: _Task) -> float:
        if not self.ledger.timed:
            return task.horizon
        ticks = self._pace(task) * task.horizon
        return ticks + 9 * math.sqrt(ticks) + 25 + min(self.ledger.size, 200)

    def _at_start(self, logs: np.ndarray, spectra: np.ndarray) -> tuple[float, np.ndarray]:
        top = logs[self._places].max()
        if top == -np.inf:
            return -np.inf, np.zeros(spectra.shape[1], complex)
        shares = self._shares * np.exp(logs[self._places] - top)
        return top + np.log(shares.sum()), shares @ spectra[self._places] / shares.sum()

    def _one_step(self, task: _Task) -> tuple[np.ndarray, ...]:
        """Sources, targets, log weights and phases: of a chain, or of the ticks of `_pace`."""
        ledger, states = self.ledger, np.arange(self.ledger.size)
        logs, stays = np.log(ledger.weights) + task.k * ledger.gains, np.full(ledger.size, -np.inf)
        phases = np.exp(1j * np.outer(ledger.gains - task.level * (not ledger.timed), task.omegas))
        turns = np.ones((ledger.size, len(task.omegas)), complex)
        if ledger.timed:
            pace = self._pace(task)
            idle = pace + self._diagonal(task.k) - self._ceiling(task.k)
            logs, stays = logs - np.log(pace), np.log(idle / pace)
            turns += 1j * np.outer((ledger.f - task.level) / idle, task.omegas)
        order = np.argsort(np.append(ledger.sources, states), kind="stable")
        pairs = (ledger.sources, states), (ledger.targets, states), (logs, stays), (phases, turns)
        return tuple(np.concatenate(pair)[order] for pair in pairs)

    def _stepped(self, task: _Task) -> Transform:
        """Step by step in the log domain. In continuous time, the ticks are a Poisson number."""
        steps, count = round(self._steps(task)), len(task.omegas)
        if not count and self._walked[0] == task.k and len(self._walked[1]) > steps:
            logs, spectra = self._walked[1][: steps + 1], np.zeros((steps + 1, 0))
        else:
            logs, spectra = self._walk(task, steps)
        if not self.ledger.timed:
            self._walked = task.k, logs  # for shorter horizons
            return Transform(logs[-1], spectra[-1], 4 * _EPS * (steps + abs(_finite(logs[-1]))))
        ticks, numbers = self._pace(task) * task.horizon, np.arange(steps + 1)
        logs = logs + special.xlogy(numbers, ticks) - ticks - special.gammaln(numbers + 1)
        total = special.logsumexp(logs)
        if logs[-1] > total - 25:  # the paths that matter are forced to be longer
            raise UnaffordableError
        value = total + self._ceiling(task.k) * task.horizon
        error = 8 * _EPS * (ticks * math.log(ticks + 2) + abs(value)) + 2e-11
        return Transform(value, np.exp(logs - total) @ spectra, error)

    def _walk(self, task: _Task, steps: int) -> tuple[np.ndarray, np.ndarray]:
        sources, targets, weights, phases = self._one_step(task)
        rows, live = np.flatnonzero(np.diff(sources, prepend=-1)), np.arange(len(task.omegas))
        potential, offset = np.zeros(len(rows)), 0.0
        waves = np.ones((len(rows), len(live)), complex)
        logs = np.zeros(steps + 1)
        spectra = np.zeros((steps + 1 if self.ledger.timed else 1, len(live)), complex)
        spectra[0] = self.ledger.timed
        for step in range(1, steps + 1):
            self.budget.spend(4e4 + len(weights) * (25 + 12 * len(live)))
            terms = weights + potential[targets]
            top = np.nan_to_num(np.maximum.reduceat(terms, rows), neginf=0.0)
            shares = np.exp(terms - top[sources])
            totals = np.add.reduceat(shares, rows)
            potential = top + np.log(totals)
            offset += (highest := _finite(potential.max()))
            potential -= highest
            if len(live):
                shares /= np.maximum(totals, 1.0)[sources]
                waves = np.add.reduceat(waves[targets] * phases * shares[:, None], rows)
                if step % 8 == 0:  # a wave that has died out stays so
                    kept = np.abs(waves).max(axis=0) > _NEGLIGIBLE
                    live, waves, phases = live[kept], waves[:, kept], phases[:, kept]
            logs[step], spectrum = self._at_start(potential, waves)
            logs[step] += offset
            if self.ledger.timed or step == steps:
                spectra[step * self.ledger.timed, live] = spectrum
        return logs, spectra

    def _squared(self, task: _Task) -> Transform:
        """Powers of the dense matrix, each held as row sums in the log domain and the rest."""
        ledger, size = self.ledger, self.ledger.size
        width = max(1, _MOST_NUMBERS // size**2)
        if len(task.omegas) > width:
            parts = np.array_split(task.omegas, -(-len(task.omegas) // width))
            found = [self._squared(task._replace(omegas=part)) for part in parts]
            return found[0]._replace(spectrum=np.concatenate([each.spectrum for each in found]))
        sources, targets, weights, phases = self._one_step(task)
        top = np.full(size, -np.inf)
        np.maximum.at(top, sources, weights)
        top = 0 * np.arange(size) if ledger.timed else np.nan_to_num(top, neginf=0.0)
        shares = np.exp(weights - top[sources])
        plain, waves = np.zeros((size, size)), np.zeros((size, size, len(task.omegas)), complex)
        np.add.at(plain, (sources, targets), shares)
        np.add.at(waves, (sources, targets), shares[:, None] * phases)
        waves, steps = np.ascontiguousarray(np.moveaxis(waves, 2, 0)), round(task.horizon)
        if ledger.timed:
            ticks = self._pace(task) * task.horizon
            steps = 2 ** math.ceil(math.log2(4 * ticks + 2 * size))
            plain, waves = (_exponential(part * ticks / steps) for part in (plain, waves))
            top = top + (self._ceiling(task.k) * task.horizon - ticks) / steps
        totals = plain.sum(axis=1, keepdims=True)
        power = _Power(
            top + np.log(totals[:, 0]), *(p / (totals + (totals == 0)) for p in (plain, waves))
        )
        vector = _Power(np.zeros(size), np.ones((size, 1)), np.ones((len(waves), size, 1), complex))
        for bit in range(steps.bit_length()):
            power = power.times(power) if bit else power
            vector = power.times(vector) if steps >> bit & 1 else vector
        value, spectrum = self._at_start(vector.logs, vector.waves[:, :, 0].T)
        return Transform(value, spectrum, 4 * _EPS * (steps + abs(_finite(value))))

    def _rational_work(self, task: _Task, steps: float) -> float:
        size, band = self.ledger.size, self._band
        factorising = size * (1500 + band * (60 + band / 2))
        return 3 * (1 + len(task.omegas)) * (factorising + steps * size * (25 + 5 * band**0.75))

    def _eigenvalue(self, k: float, horizon: float) -> float:
        """An upper bound, close on the scale of the horizon. Solves are positive only above λ."""
        if self._top[0] == (k, horizon):
            return self._top[1]
        generator = self.ledger.matrix(self._tilted(k)) + sparse.diags_array(self._diagonal(k))
        low, high = generator.diagonal().max(), self._ceiling(k)
        vector, unit = np.ones(self.ledger.size), sparse.eye_array(self.ledger.size)
        while (high - low) * horizon > 0.3 and low < (middle := high - (high - low) / 16) < high:
            self.budget.spend(1e6 + self._rational_work(_Task(k, np.zeros(0), 1, 0), 1) / 8)
            try:
                later = resolvent.dominant_lu(middle * unit - generator).solve(vector)
            except RuntimeError:
                later = -vector
            if np.all((later > 0) & (later < np.inf)):
                ratios = vector / later
                low, high = max(low, middle - ratios.max()), middle - ratios.min()
                vector = np.maximum(later / later.max(), 1e-250)
            else:
                low = middle
        self._top = (k, horizon), high
        return high

    def _rational(self, task: _Task) -> Transform:
        """Implicit steps, for stiff rates. Their number doubles until the result stays."""
        shift = self._eigenvalue(task.k, task.horizon)
        # Longer steps would damp a wave that should last, and agree with one another on that.
        steps = max(_LEAST_STEPS, math.ceil(task.turning / 2))
        rounding = 4 * _EPS * task.horizon * np.abs(self._diagonal(task.k)).max()
        before = self._implicit(task, shift, steps)
        while True:
            steps *= 2
            found = self._implicit(task, shift, steps)
            change = np.abs(np.append(found.spectrum - before.spectrum, found[0] - before[0])).max()
            if change / 16 <= task.accuracy + rounding:  # halving the step gains a factor of 32
                return found._replace(error=change / 16 + rounding)
            if steps > 32 * _USUAL_STEPS + 8 * task.turning:
                raise UnaffordableError
            before = found

    def _implicit(self, task: _Task, shift: float, steps: int) -> Transform:
        self.budget.spend(1e6 + 3e4 * steps + self._rational_work(task, steps))
        ledger, size, dt = self.ledger, self.ledger.size, task.horizon / steps
        omegas, states = np.append(0.0, task.omegas)[:, None], np.arange(size)
        moves = self._tilted(task.k) * np.exp(1j * omegas * ledger.gains)
        stays = self._diagonal(task.k) - shift + 1j * omegas * (ledger.f - task.level)
        entries = np.concatenate([np.hstack([dt * moves, dt * stays - pole]) for pole in _POLES])
        first = size * np.arange(len(entries))[:, None]
        places = tuple((first + np.append(part, states)).ravel() for part in ledger[:2])
        try:
            factors = resolvent.dominant_lu(sparse.csc_array((entries.ravel(), places)))
        except RuntimeError as error:  # the rates span more digits than there are
            raise UnaffordableError from error
        waves, value = np.ones((len(omegas), size), complex), shift * task.horizon
        for _ in range(steps):
            solved = factors.solve(np.tile(waves.ravel(), len(_POLES))).reshape(len(_POLES), -1)
            waves = (_RESIDUES @ solved).reshape(waves.shape)
            top = np.abs(waves[0]).max()
            waves, value = waves / top, value + np.log(top)
        found = waves[:, self._places] @ self._shares
        if abs(found[0]) < 1e-280:
            raise UnaffordableError
        return Transform(value + np.log(found[0].real), found[1:] / found[0].real, np.nan)


class _Power(NamedTuple):
    logs: np.ndarray
    plain: np.ndarray  # rows sum to 1
    waves: np.ndarray  # the same with phases, for each ω

    def times(self, other: "_Power") -> "_Power":
        finite = other.logs[np.isfinite(other.logs)]
        if finite.size and np.ptp(finite) > _WIDEST:  # an entry that has underflowed could matter
            raise UnaffordableError
        top = finite.max(initial=-np.inf) if finite.size else 0.0
        columns = np.exp(other.logs - top)
        totals = self.plain @ columns
        factors = columns / (totals + (totals == 0))[:, None]
        plain, waves = (self.plain * factors) @ other.plain, (self.waves * factors) @ other.waves
        return _Power(self.logs + top + np.log(totals), plain, waves)


def _exponential(matrices: np.ndarray) -> np.ndarray:
    """By Taylor's series, which keeps the digits of tiny entries where none is negative."""
    total = unit = np.eye(matrices.shape[-1])
    for order in range(_TAYLOR, 0, -1):
        total = unit + matrices @ total / order
    return total


def _envelope(ledger: Ledger) -> float:
    """The typical width of the band that a factorisation would fill."""
    graph = ledger.matrix(np.ones(len(ledger.weights)))
    pattern = sparse.csr_array(graph + graph.T + sparse.eye_array(ledger.size))
    position = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    width = position - np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])
    return float(np.sqrt(np.mean(width.astype(float) ** 2)))


def _finite(value: float) -> float:
    return float(value) if np.isfinite(value) else 0.0

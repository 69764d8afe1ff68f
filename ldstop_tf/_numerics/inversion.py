"""The probability of an interval of S, by Fourier's series of the law tilted towards it."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ldstop_tf._numerics.ledger import UnaffordableError
from ldstop_tf._numerics.propagation import Transform, Window
from ldstop_tf._numerics.statistics import Estimate

_DEPTH = 26.0  # the window leaves out e^−_DEPTH of the tilted law on each side
_FIRST_MODES, _MOST_MODES, _MOST_POINTS = 24, 2**13, 2**21
_AIM, _FAINT = 1e-6, 1e-7
_FINEST = 1e3  # a lattice's span, against the least gap between its values


_ROUGHLY = Window(accuracy=2e-3)  # enough to choose a contour


class Structure(NamedTuple):
    """What is known of the law of S besides its transform."""

    least: float
    most: float
    unit: float  # a rough size of the fluctuations of S
    span: float = 0.0  # if not 0, S is `origin` plus a whole number of these
    origin: float = 0.0
    blur: float = 0.0  # how far rounding may move S off that lattice
    atoms: np.ndarray = np.zeros((0, 2))  # else the values that S can equal, and their ln P
    revival: float = 0.0  # at multiples of this frequency a spectrum may return after dying out


class Total(Protocol):
    """The law of S, less the paths that have ended."""

    @property
    def structure(self) -> Structure: ...
    def transform(self, k: float, omegas: np.ndarray, window: Window) -> Transform: ...


class Contour(NamedTuple):
    """A tilt, and a window that holds the tilted law."""

    k: float
    low: float
    high: float

    @property
    def window(self) -> Window:
        return Window((self.low + self.high) / 2, (self.high - self.low) / 2)


def span_of(values: np.ndarray, origin: float) -> tuple[float, float]:
    """The longest step that leads from `origin` to all values, or 0; and the worst misfit."""
    is_single = np.array_equal(values, values.astype(np.float32))
    rounding = (2e-7 if is_single else 1e-13) * abs(origin), 2e-7 if is_single else 1e-13
    values = np.unique(np.append(np.abs(values - origin), 0.0))
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-9 * values[-1]]
    for parts in range(1, int(_FINEST) + 1 if gaps.size else 0):
        for some in (values[:64], values):
            counts = np.rint(some * parts / gaps.min())
            span = counts @ some / (counts @ counts + 1e-300)
            misfit = np.abs(some - counts * span)
            if np.any(
                misfit > np.minimum(rounding[0] + rounding[1] * (some + values[-1]), span / 1e4)
            ):
                break
        else:
            return float(span), float(misfit.max())
    return 0.0, 0.0


def _limit(terms: np.ndarray) -> Estimate:
    """A series' sum, plain or faded out, whichever leaves less.

    A step in the density, as at a wall, makes the terms fall slowly, but they cancel unless it
    lies at the threshold. Their complex sum over the last octave shows whether they do.
    """
    place = np.arange(len(terms)) / len(terms)
    faded, shorter = (terms @ np.exp(-36 * (stretch * place) ** 8) for stretch in (1, 2))
    plain = Estimate(terms.sum().real, 3 * np.abs(terms[place >= 0.75]).sum())
    return min(plain, Estimate(faded.real, 3 * abs(faded - shorter)), key=lambda each: each.error)


class Inversion:
    """Finds the tilts that it needs, and adds them to `contours`, which later ones may share."""

    def __init__(self, total: Total, contours: list[Contour]) -> None:
        self.total, self.structure, self.contours = total, total.structure, contours
        self._logs: dict[float, Transform] = {}
        self._spectra: dict[Contour, tuple[np.ndarray, float]] = {}
        self.k = 0.0  # of the last answer

    def _log_mgf(self, k: float) -> float:
        if k not in self._logs:
            try:
                self._logs[k] = self.total.transform(k, np.zeros(0), _ROUGHLY if k else Window())
            except UnaffordableError:
                if not k:
                    raise
                self._logs[k] = Transform(np.inf, np.zeros(0), 0.0)
        return float(
            np.nan_to_num(self._logs[k].log_mgf, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        )

    def _step(self, k: float, first: float) -> float:
        """A change of k over which ln E bends by about 1, so one over the spread of S."""
        step, too_long = first, np.inf
        for _ in range(40):
            bend = self._log_mgf(k + step) + self._log_mgf(k - step) - 2 * self._log_mgf(k)
            if 0.2 < bend < 5 or (too_long < 2.5 * step and bend < 5):
                return step
            too_long = step if bend >= 5 else too_long
            step = min(step * np.clip(abs(bend + 1e-300) ** -0.5, 0.2, 10), too_long / 2)
        raise UnaffordableError

    def saddle(self, total: float, guess: float = 0.0) -> float:
        """The k at which Chernoff's bound for `total` is about the best."""

        def bound(k: float) -> float:
            return self._log_mgf(k) - k * total

        step = abs(guess) / 8 or self._step(0.0, 1 / self.structure.unit)
        for k in (guess - step, guess, guess + step, 0.0):
            bound(k)
        for _ in range(80):
            known = sorted({*self._logs, 0.0})
            best = min(range(len(known)), key=lambda place: bound(known[place]))
            k = known[best]
            if best in (0, len(known) - 1):
                inner = known[1 if best == 0 else -2]
                if bound(inner) - bound(k) < 0.02 and abs(k - inner) > abs(k) / 4:  # S has an end
                    return k
                bound(k + (1 if best else -1) * max(step, min(0.7 * abs(k), 3 * abs(k - inner))))
                continue
            rises = [bound(known[best + way]) - bound(k) for way in (-1, 1)]
            gaps = [abs(known[best + way] - k) for way in (-1, 1)]
            # By convexity, on each side it falls no faster than it rises on the other.
            room = [rises[1] / gaps[1] * gaps[0], rises[0] / gaps[0] * gaps[1]]
            if max(room) < 1.0 or max(gaps) < 1e-3 * abs(k):
                return k
            way = 1 if gaps[1] > gaps[0] else -1
            bound(k + way * max(gaps) * 0.4)
        raise UnaffordableError

    def _contour(self, k: float, total: float) -> Contour:
        """The window comes from Chernoff's bounds on the tilted law."""
        level, ends = self._log_mgf(k), []
        near = min((abs(other - k) for other in self._logs if other != k), default=abs(k))
        for way, limit in ((-1, self.structure.least), (1, self.structure.most)):
            bound, step = np.inf, near
            for _ in range(20):
                rise = self._log_mgf(k + way * step) - level - way * step * total
                before, bound = bound, min(bound, (rise + _DEPTH) / step)
                if bound > 0.75 * before:
                    break
                step *= 2.5 if rise < np.inf else 0.4
            ends.append(total + way * max(min(way * (limit - total), bound), 0.0))
        margin = 0.05 * (ends[1] - ends[0]) + self.structure.span
        if not 0 < margin < np.inf:
            raise UnaffordableError
        return Contour(k, ends[0] - margin, ends[1] + margin)

    @np.errstate(all="ignore")
    def log_probability(self, low: float, high: float) -> Estimate:
        """Of `low ≤ S ≤ high`."""
        span, origin, everything = self.structure.span, self.structure.origin, self._log_mgf(0.0)
        if span:  # halfway between two values, no rounding can matter
            low = origin + span * (np.ceil((low - origin) / span) - 0.5)
            high = origin + span * (np.floor((high - origin) / span) + 0.5)
        if low > high or (span and low == high) or everything == -np.inf:
            return Estimate(-np.inf, 0.0)
        mean = self._mean()
        if not low < mean < high:
            return self._between(low, high, 1 if mean <= low else -1)
        tails = (
            self._between(-np.inf, np.nextafter(low, -np.inf), -1),
            self._between(np.nextafter(high, np.inf), np.inf, 1),
        )
        shares = np.exp([tail.value - everything for tail in tails])
        error = shares @ [tail.error for tail in tails] / (1 - shares.sum())
        error += self._logs[0.0].error * bool(everything)
        return Estimate(float(everything + np.log1p(-shares.sum())), abs(float(error)))

    def small_step(self) -> float:
        """A change of k over which ln E is about quadratic."""
        return self._step(0.0, 1 / self.structure.unit) / 4

    def tilt_towards(self, low: float, high: float) -> float:
        """About the k nearest to 0 under which `low ≤ S ≤ high` is typical."""
        mean = self._mean()
        return 0.0 if low <= mean <= high else self.saddle(low if mean < low else high)

    def _mean(self) -> float:
        step = self.small_step()
        return (self._log_mgf(step) - self._log_mgf(-step)) / (2 * step)

    def _between(self, low: float, high: float, way: int) -> Estimate:
        """For an interval on this side of the mean. Its atoms are counted apart."""
        values, logs = self.structure.atoms.T
        atoms = float(
            np.logaddexp.reduce(logs[(low <= values) & (values <= high)], initial=-np.inf)
        )
        least, most = self.structure[:2]
        slack = 1e-6 * (most - least) if most - least < np.inf and not self.structure.span else 0.0
        if low == high or low >= most - slack or high <= least + slack:
            return Estimate(atoms, 1e-9)
        near, best = low if way > 0 else high, Estimate(np.nan, np.inf)
        for contour in self.contours:
            inside = abs(near - (contour.low + contour.high) / 2) < (contour.high - contour.low) / 4
            if contour.k * way >= 0 and inside:
                best = min(best, self._summed(contour, low, high, atoms), key=lambda e: e.error)
                if best.error <= 30 * _AIM:
                    return best
        contour = self._contour(way * max(way * self.saddle(near), 0.0), near)
        if contour not in self.contours:
            self.contours.append(contour)
        return min(best, self._summed(contour, low, high, atoms), key=lambda each: each.error)

    def _summed(self, contour: Contour, low: float, high: float, atoms: float) -> Estimate:
        k, span, self.k = contour.k, self.structure.span, contour.k
        length, centre = contour.high - contour.low, (contour.low + contour.high) / 2
        low, high = max(low, contour.low), min(high, contour.high)
        near = low if k > 0 else high
        if span:
            points = 2 * math.ceil(length / span / 2) + 1
            first = math.ceil((low - self.structure.origin) / span)
            count = math.floor((high - self.structure.origin) / span) - first + 1
            low, length = self.structure.origin + first * span, points * span
            high = low + (count - 1) * span
            near = low if k > 0 else high
            if points > _MOST_POINTS:
                raise UnaffordableError

        def kernel(omegas: np.ndarray) -> np.ndarray:
            """What each mode adds to the mean of e^(−k (S − near)) over the interval."""
            rate = (k + 1j * omegas) * (1 if k > 0 else -1)
            if span:
                area = span * np.expm1(-rate * span * count) / np.expm1(-rate * span)
            else:
                area = -np.expm1(-rate * (high - low)) / rate
            area = np.where(rate == 0, high - low + span, area)
            return np.exp(-1j * omegas * (near - centre)) * area / length

        if contour not in self._spectra:
            self._logs[k] = self.total.transform(k, np.zeros(0), Window())
        scale = self._log_mgf(k) - k * near
        known = np.exp(atoms - scale)
        modes = points // 2 if span else max(_FIRST_MODES, self._revived(contour, length))
        found = self._series(contour, length, modes, kernel, known)
        if not found.value > 2 * found.error:
            return Estimate(np.nan, np.inf)
        error = found.error / (found.value - found.error) + self._logs[k].error
        error += self.structure.blur * abs(k)
        return Estimate(float(scale + np.log(found.value)), float(error))

    def _revived(self, contour: Contour, length: float) -> int:
        """How many modes it takes to pass the last revival."""
        revival, passed = self.structure.revival, 0
        while revival and passed * revival * length < 2 * np.pi * _MOST_MODES:
            omegas = revival * (passed + np.arange(1, 4))
            alive = np.abs(self.total.transform(contour.k, omegas, contour.window)[1]) > _FAINT
            if not alive.any():
                return math.ceil(passed * revival * length / np.pi)
            passed += int(np.flatnonzero(alive)[-1]) + 1
        if revival:
            raise UnaffordableError
        return 0

    def _series(
        self,
        contour: Contour,
        length: float,
        modes: int,
        kernel: Callable[[np.ndarray], np.ndarray],
        known: float,
    ) -> Estimate:
        """On a lattice it ends. Otherwise it doubles until its last terms add nothing."""
        centre, found = (contour.low + contour.high) / 2, Estimate(np.nan, np.inf)
        values, logs = self.structure.atoms.T
        masses = np.exp(logs + contour.k * values - self._log_mgf(contour.k))
        while True:
            omegas = 2 * np.pi / length * np.arange(modes + 1)
            spectrum, error = self._spectra.get(contour, (np.ones(1, complex), 0.0))
            if len(spectrum) <= modes:
                try:
                    more = self.total.transform(contour.k, omegas[len(spectrum) :], contour.window)
                except UnaffordableError:
                    return found
                spectrum, error = np.append(spectrum, more.spectrum), max(error, more.error)
                self._spectra[contour] = spectrum, error
            weights = kernel(omegas) * np.where(omegas > 0, 2, 1)
            smooth = spectrum[: modes + 1] - np.exp(1j * np.outer(omegas, values - centre)) @ masses
            terms = weights * smooth
            total, rest = (terms.sum().real, 0.0) if self.structure.span else _limit(terms)
            noise = (error + 1e-15 + self.structure.blur * omegas) @ np.abs(weights) + 2 * np.exp(
                -_DEPTH
            )
            found = Estimate(float(total + known), float(rest + noise))
            if rest <= _AIM * found.value + noise or modes >= _MOST_MODES:
                return found
            modes *= 2

"""Sums at finite times for a diffusion in one or two dimensions, on finer and finer grids."""

import contextlib
from collections.abc import Iterator

import numpy as np
from scipy import interpolate

from ldstop_tf._numerics.inversion import Contour
from ldstop_tf._numerics.ledger import Budget, UnaffordableError
from ldstop_tf.core.events import Finding, Question, Start
from ldstop_tf.sampling.finite.totals import Listed, stationary_law
from ldstop_tf.sampling.grid import framing, landmarks
from ldstop_tf.sampling.grid.chain import Chain, build_chain, rough_drifts
from ldstop_tf.sampling.grid.mesh import Mesh
from ldstop_tf.sampling.grid.policy import UnresolvedError
from ldstop_tf.sampling.grid.solver import GridSolver
from ldstop_tf.sampling.grid.verdict import extrapolate
from ldstop_tf.sampling.grid.walls import widths

_MULTIPLES = {1: (3, 4, 6, 8, 12, 16, 24, 32, 48, 64), 2: (3, 4, 5, 6, 8, 12)}
_CELLS_A_WIDTH, _FEWEST, _MOST_PILOT = {1: 3.0, 2: 1.3}, {1: 16, 2: 6}, {1: 4000, 2: 4000}
_MOST_GROWTHS, _GROWTH, _TOUCHED = 20, 0.4, 1e-7
_SURELY = 0.01  # a grid that is too coarse spreads its paths, but not so many
_AIM, _STENCIL, _LEAST_GRIDS = 1e-5, 6, 4


class GridSums:
    """The box holds the start, every well, and all that paths touch under the tilt."""

    def __init__(self, solver: GridSolver, start: Start, budget: Budget) -> None:
        self.solver, self.model, self.start, self.budget = solver, solver.model, start, budget
        given = solver.origin[None] if start.states is None else start.states @ self.model.inverse.T
        self.places = np.where(self.model.is_open, given, given % (self.model.periods + 1e-300))
        self._made: dict[Mesh, tuple[Chain, Listed]] = {}
        self._contours: dict[tuple[object, ...], dict[float, list[Contour]]] = {}
        self._last: tuple[float, Mesh, np.ndarray] | None = None

    @property
    def states(self) -> np.ndarray:
        """The nodes of the latest grid."""
        if not self._made:
            return np.zeros(0)
        mesh = next(reversed(self._made))
        return self.model.states(mesh.at(mesh.indices()))

    @np.errstate(all="ignore")
    def answer(self, question: Question) -> Finding | None:
        if self.solver.explodes(question.k):
            return Finding(np.inf, 0.0, "a pole of f beats Hardy's bound", question.k)
        with contextlib.suppress(UnaffordableError, UnresolvedError):
            pilot, touched = self._framed(question)
            if touched == np.inf:
                return Finding(np.inf, 0.0, "it grows without bound with the box", question.k)
            found = self._extrapolated(question, pilot)
            size = min(abs(found.value), 1.0) if found and not (question.k or question.event) else 1
            return found and found._replace(error=found.error + touched * size)
        return None

    def _mesh(self, box: np.ndarray, width: np.ndarray) -> Mesh:
        size = self.model.size
        axes = framing.axes_for(self.model, self.solver.walls, box, box)
        counts = np.array([axis.high - axis.low for axis in axes]) / width * _CELLS_A_WIDTH[size]
        counts = 3 * np.ceil(np.maximum(counts / 3, _FEWEST[size]))
        if not counts.prod() <= _MOST_PILOT[size]:
            raise UnaffordableError
        return Mesh(axes, tuple(counts.astype(int).tolist()))

    def _framed(self, question: Question) -> tuple[Mesh, float]:
        """The coarsest mesh, and the share of the weight that its rim cuts off."""
        model, horizon, places = self.model, question.horizon, self.places
        spread = np.sqrt(model.variances(self.solver.origin) * horizon)
        width = widths(model, np.vstack([places[:64], self.solver.origin]), question.k or None)
        width = np.fmin(np.median(width, axis=0), spread)
        if self.start.states is None or np.any(spread > 1.01 * width):
            places = np.vstack([places, self.solver.landmarks(question.k)])
        box = np.array([places.min(axis=0) - 5 * width, places.max(axis=0) + 5 * width])
        mesh, values, k = self._mesh(box, width), [np.nan] * 3, 0.0
        first_width = width
        if self._last and self._last[0] == horizon and self._last[1].size >= mesh.size:
            _, mesh, width = self._last
        for _ in range(_MOST_GROWTHS):
            box = np.array([[axis.low, axis.high] for axis in mesh.axes]).T
            k, shares = self._touched(question, mesh, k)
            finest = self._steering_length(mesh, k, horizon)
            may_explode = (
                question.event is None and shares.max() > _SURELY and self.solver.is_infinite(k)
            )
            if np.any(finest < width / 1.4) and not may_explode:
                width, shares = np.clip(finest, width / 3, width), shares * (shares > _SURELY)
            elif shares.max() <= _TOUCHED:
                rivals = self.solver.landmarks(k) if np.any(spread > 1.01 * width) else box
                features = landmarks.in_reach(model, self.places, first_width, k, horizon)
                rivals = np.vstack([rivals, features])
                outside = np.array([rivals.min(axis=0) < box[0], rivals.max(axis=0) > box[1]])
                outside &= [[axis.leaks(side) for axis in mesh.axes] for side in (0, 1)]
                if not outside.any():
                    self._last = horizon, mesh, width
                    return mesh, float(shares.sum())
                shares = outside.astype(float)
            elif may_explode:
                values = [*values[1:], self._on(mesh)[1].log_mgf(k, horizon).value]
                rises = np.diff(values)
                if rises[1] > 1.3 * rises[0] > 10:
                    return mesh, np.inf
            box += [[-_GROWTH], [_GROWTH]] * np.ptp(box, axis=0) * (shares > _TOUCHED)
            mesh = self._mesh(box, width)
        raise UnaffordableError

    def _steering_length(self, mesh: Mesh, k: float, horizon: float) -> np.ndarray:
        """Over which V changes by about 1, to judge by what the tilt costs."""
        more, less = (self._on(mesh)[1].log_mgf(k * each, horizon).value for each in (1, 0.98))
        cost = max((more - less) / 0.02 - more, 0.0) if k else 0.0
        return np.sqrt(self.model.variances(self.solver.origin) * horizon / (2 * cost + 1e-300))

    def _touched(self, question: Question, mesh: Mesh, guess: float) -> tuple[float, np.ndarray]:
        """The tilt; and for each side `[2, d]`, how much more there is if it reflects."""
        (chain, listed), (horizon, k, event) = self._on(mesh), question
        leaks = np.array([[axis.leaks(side) for axis in mesh.axes] for side in (0, 1)], float)
        if event is not None:
            least, most = listed.total(horizon).extent
            ends = [end for end in event if least < end < most]
            if event.low >= most or event.high <= least:  # the box is too small for the event
                if leaks.any():
                    return 0.0, leaks
                raise UnaffordableError
            tilts = [listed.inversion(horizon).saddle(end, guess) for end in ends] or [0.0]
            k = min(tilts, key=abs) if tilts[0] * tilts[-1] > 0 else max(tilts, key=abs)
        lowest, index = listed.log_mgf(k, horizon), mesh.indices()
        for side, axis in np.argwhere(leaks):
            elsewhere = chain.exits.sum(axis=0) * (index[:, axis] != side * (mesh.shape[axis] - 1))
            more = Listed(chain.ledger(elsewhere), self._start(chain), self.budget).log_mgf(
                k, horizon
            )
            excess = more.value - lowest.value - 2 * (more.error + lowest.error)
            size = min(abs(more.value), 1.0) if not k and chain.killing.any() else 1.0
            leaks[side, axis] = np.nan_to_num(max(excess, 0.0) / size, nan=1.0)
        if not k and event is None and not chain.killing.any() and leaks.size:  # it is not seen yet
            leaks = np.array([[axis.leaks(side) for axis in mesh.axes] for side in (0, 1)], float)
        return k, leaks

    def _on(self, mesh: Mesh) -> tuple[Chain, Listed]:
        if mesh not in self._made:
            self.budget.spend(2e7 + 3e3 * mesh.size * len(mesh.shape) ** 3)
            alike, splits = np.ones(mesh.size), self.solver.policy.most_splits
            rough = rough_drifts(self.model, mesh, alike, splits // 8)
            chain = build_chain(self.model, mesh, alike, rough, splits)
            if chain.misfit.any():
                raise UnaffordableError
            ledger = chain.ledger(chain.exits.sum(axis=0))
            contours = self._contours.setdefault(mesh.axes, {})
            listed = Listed(ledger, self._start(chain), self.budget, _revival(chain), contours)
            self._made[mesh] = chain, listed
        return self._made[mesh]

    def _start(self, chain: Chain) -> np.ndarray:
        """Weights on the nodes that interpolate at the starting states."""
        mesh, start = chain.mesh, np.zeros(chain.mesh.shape)
        if self.start.states is None:
            start.ravel()[chain.alive] = stationary_law(chain.ledger(0.0).only(chain.alive))
            return start.ravel()
        for place in self.places:
            factors = []
            for i, axis in enumerate(mesh.axes):
                ghosts = _STENCIL * axis.periodic
                line = mesh.line(i, ghosts)
                first = np.clip(
                    np.searchsorted(line, place[i]) - _STENCIL // 2, 0, len(line) - _STENCIL
                )
                nodes = first + np.arange(_STENCIL)
                curve = interpolate.KroghInterpolator(line[nodes] - place[i], np.eye(_STENCIL))
                factors.append(
                    np.bincount((nodes - ghosts) % mesh.shape[i], curve(0.0), mesh.shape[i])
                )
            start += factors[0] if len(factors) == 1 else np.outer(*factors)
        return start.ravel() * chain.alive / len(self.places)

    def _refined(self, question: Question, pilot: Mesh) -> Iterator[tuple[int, Finding]]:
        with contextlib.suppress(UnaffordableError):
            for multiple in _MULTIPLES[self.model.size]:
                mesh = Mesh(pilot.axes, tuple(count // 3 * multiple for count in pilot.shape))
                yield multiple, self._on(mesh)[1].answer(question)

    def _extrapolated(self, question: Question, pilot: Mesh) -> Finding | None:
        multiples, found, best = [], [], None
        for multiple, finding in self._refined(question, pilot):
            if not np.isfinite(finding.value):
                continue
            multiples.append(multiple)
            found.append(finding[:2])
            if len(found) < _LEAST_GRIDS:
                continue
            values, noise = np.array(found).T[:, :, None]
            order = self.solver.policy.highest_order
            value, error = (
                float(part[0]) for part in extrapolate(np.array(multiples), values, noise, order)
            )
            shape = " × ".join(str(count // 3 * multiple) for count in pilot.shape)
            best = Finding(value, error, f"grid of {shape} points, extrapolated", finding.k)
            if error <= max(self.budget.aim or _AIM * min(abs(value), 1.0), 4 * finding.error):
                break
        return best


def _revival(chain: Chain) -> float:
    """A current round a ring may come in whole turns."""
    turns = [
        abs(chain.gains[2 * i + 1].reshape(chain.mesh.shape).sum(axis=i)).max()
        for i, axis in enumerate(chain.mesh.axes)
        if axis.periodic
    ]
    is_real = max(turns, default=0.0) > 1e-6 * np.abs(chain.gains).max()
    return 2 * np.pi / max(turns) if is_real else 0.0

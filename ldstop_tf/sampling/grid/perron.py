"""The dominant eigenvalue of a chain's tilted generator, and the driven process."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from ldstop_tf._numerics import resolvent
from ldstop_tf._numerics.escape import escape_rate
from ldstop_tf.sampling.grid.chain import Chain
from ldstop_tf.sampling.grid.policy import UnresolvedError

_EPSILON = float(np.finfo(float).eps)
_MOST_FACTORISATIONS, _MOST_ITERATIONS, _MOST_TRAPS, _ARNOLDI = 60, 40, 40, 8
_PATIENCE = 12  # factorisations
SCGF, A, RATE, CURVATURE = range(4)


class Driven(NamedTuple):
    """The solution on one mesh."""

    chain: Chain
    potential: np.ndarray
    rates: np.ndarray  # [moves, nodes]
    law: np.ndarray
    values: np.ndarray  # λ, a, I and, at k = 0, λ''
    noise: np.ndarray  # in those, from rounding and quadrature
    a_spread: float
    tangent: np.ndarray  # dV/dk
    runner_up: np.ndarray  # λ and a of the phase that comes second

    @property
    def response(self) -> float:
        """What turns an error in λ into one in a."""
        return np.ptp(self.tangent)

    def visits(self, nodes: np.ndarray, rate: float) -> np.ndarray:
        """The sum over `nodes` of the law of paths that return to one within about 1/`rate`.

        It shows the shape of a well that the driven process shuns.
        """
        factors = _factorise(_matrix(self.chain, self.rates), self.rates.sum(axis=0) + rate)
        sources = np.zeros((len(self.law), len(nodes)))
        sources[nodes, np.arange(len(nodes))] = rate
        loops = factors.solve(sources) * factors.solve(sources, "T")
        return np.nan_to_num(loops / loops.sum(axis=0)).sum(axis=1).clip(0)


def _matrix(chain: Chain, rates: np.ndarray) -> sparse.csr_array:
    sources, real = np.broadcast_to(np.arange(len(chain.f)), rates.shape), rates > 0
    return sparse.csr_array(
        (rates[real], (sources[real], chain.targets[real])), (len(chain.f),) * 2
    )


def _factorise(rates: sparse.csr_array, diagonal: np.ndarray) -> sparse_linalg.SuperLU:
    """Without pivoting, so that solves only add, and the far tails keep their digits."""
    matrix = sparse.csc_array(sparse.diags_array(diagonal) - rates)
    options = {"SymmetricMode": True, "Equil": False}
    try:
        return sparse_linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
    except RuntimeError as error:
        raise UnresolvedError("the grid's generator is singular") from error


def solve(chain: Chain, k: float, potential: np.ndarray, guess: float, margin: float) -> Driven:
    """Inverse iteration from `potential`, shifted to `margin` above a `guess` of λ.

    The iterates stay positive exactly if the shift is above λ. A move out of the box kills, which
    can only lower λ; a reflecting rim could hold the process, and so make a false phase.
    """
    if chain.is_plain(k):
        return _untilted(chain)
    killing = chain.exits.sum(axis=0) + chain.killing
    escape, ones = chain.rates.sum(axis=0) + killing, np.ones(len(killing))

    def tilt(potential: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        exponent = np.minimum(k * chain.gains + (potential[chain.targets] - potential), 300.0)
        return chain.rates * np.exp(exponent), chain.rates * np.expm1(exponent)

    law, clearance = ones / len(ones), 256 * _EPSILON * escape.min()
    for attempt in range(_MOST_FACTORISATIONS):
        rates, excess = tilt(potential)
        ceiling = np.max(excess.sum(axis=0) - killing + k * chain.f)
        shift = min(guess + margin, ceiling) + clearance
        factors = _factorise(_matrix(chain, rates), shift + escape - k * chain.f)
        right, left, change = factors.solve(ones), law + 1e-30, np.inf
        if not np.all((right > 0) & (right < 1e250)):
            margin, clearance = 8 * margin, clearance * (8 if ceiling < guess + margin else 1)
            continue
        for turn in range(_MOST_ITERATIONS):
            right, left = right / right.max(), factors.solve(left / left.sum(), "T")
            old, right, left = right, factors.solve(right), left / left.sum()
            growth, before, last = right / old, law, change
            law = left * right / (left @ right)
            # V falls only so fast. In the end it may stay too high where the law has no weight.
            least = growth.min() if attempt < _PATIENCE else law @ growth
            change = max(np.abs(law - before).sum(), 1e-3 * (1 - least / growth.max()))
            stalled = turn > 3 and change > 0.4 * last and np.ptp(growth) < 0.99 * growth.max()
            if change < 1e-12 or stalled or right.min() < 1e-200 * right.max():
                break
        if not (np.isfinite(change) and right.min() > 0):
            raise UnresolvedError("the eigenvector is out of the range of floating point")
        distance, resolution = 1 / (law @ growth), 256 * _EPSILON * (law @ escape)
        potential = potential + np.log(right / right[law.argmax()])
        if change < 1e-12 or (1 / least < 8 * max(resolution, clearance)):
            break
        guess, clearance = shift - distance, max(clearance, resolution)
        margin = max(min(distance - 1 / growth.max(), 0.03 * distance), 1e-4 * distance)
    else:
        raise UnresolvedError("the eigenvalue did not converge")
    rates, excess = tilt(potential)
    scgf = law @ (excess.sum(axis=0) - killing + k * chain.f)
    local_a = chain.f + np.sum(rates * chain.gains, axis=0)
    a = law @ local_a

    def resolve(source: np.ndarray) -> np.ndarray:
        return factors.solve(right * source) / right

    tangent = resolve(local_a - a)
    tangent -= law @ tangent
    # With no observable, any function shows the slowest mode.
    probe = local_a - a if k or np.ptp(local_a) else np.arange(len(law)) - law @ np.arange(len(law))
    runner_up = np.array([scgf, a]) + _runner_up(resolve, law, probe, distance)
    quadrature = np.sqrt(law**2 @ chain.f_variance)
    scgf_noise = 4 * _EPSILON * law @ (np.abs(excess).sum(axis=0) + np.abs(k * chain.f))
    scgf_noise += abs(k) * quadrature
    if not k and scgf_noise > 1e-11 * abs(scgf):
        gap = scgf - runner_up[SCGF]
        scgf, scgf_noise = _rare_escape(chain, killing, potential, law, gap)
    # Two phases that rounding cannot rank leave a anywhere between theirs.
    unsettled = _EPSILON * escape + (distance if change >= 1e-12 else 0.0)
    a_noise = _a_noise(chain, rates, law) + 2 * law @ (np.abs(tangent) * unsettled)
    a_noise += np.abs(law - before) @ np.abs(local_a - a)
    a_noise += 2 * abs(k) * np.sqrt((law * tangent) ** 2 @ chain.f_variance)
    noise = np.array([scgf_noise, a_noise, abs(k) * a_noise + scgf_noise, 0.0])
    curvature = 0.0
    if not k:  # a sum of squares, with the whole of dV/dk since the shift is so near to λ
        curvature = law @ np.sum(
            rates * (chain.gains + tangent[chain.targets] - tangent) ** 2, axis=0
        )
        noise[CURVATURE] = 2 * curvature * min(distance / abs(scgf - runner_up[SCGF] + 1e-300), 1)
    values, spread = np.array([scgf, a, k * a - scgf, curvature]), np.sqrt(law @ (local_a - a) ** 2)
    return Driven(chain, potential, rates, law, values, noise, spread, tangent, runner_up)


def _rare_escape(
    chain: Chain, killing: np.ndarray, potential: np.ndarray, law: np.ndarray, gap: float
) -> tuple[float, float]:
    """λ(0) and its rounding: by elimination, or else as the flux out of the law of survivors."""
    vector = np.exp(potential - potential.max())
    if len(chain.mesh.shape) == 1:
        rate = escape_rate(_matrix(chain, chain.rates), killing, vector)
        if rate is not None and rate.error < 1e-8 * rate.value:
            return -rate.value, rate.error
    survivors = special.softmax(np.log(law) - potential)
    flux = survivors @ killing
    return -flux, flux * (1e-11 + _EPSILON * (survivors @ chain.rates.sum(axis=0)) / abs(gap))


def _runner_up(
    resolve: Callable[[np.ndarray], np.ndarray],
    law: np.ndarray,
    excess_a: np.ndarray,
    distance: float,
) -> np.ndarray:
    """λ and a of the slowest mode, less those of the first, by Arnoldi's method.

    It is accurate only for a mode much slower than the rest, which is when it matters.
    """
    size = np.linalg.norm(excess_a)
    basis, projected = [excess_a / size], np.zeros((_ARNOLDI + 1, _ARNOLDI))
    for step in range(_ARNOLDI):
        image = resolve(basis[-1])
        image -= law @ image
        for row, vector in enumerate(basis):
            projected[row, step] = vector @ image
            image -= projected[row, step] * vector
        projected[step + 1, step] = np.linalg.norm(image)
        basis.append(image / projected[step + 1, step])
    if not np.isfinite(projected).all():  # the observable is the same everywhere
        return np.array([-np.inf, 0.0])
    times, vectors = np.linalg.eig(projected[:-1])
    slowest = np.abs(times).argmax()
    mode = (vectors[:, slowest] * np.linalg.pinv(vectors)[slowest, 0]).real @ np.array(basis[:-1])
    apart = mode[np.abs(mode).argmax()], mode[law.argmax()]
    return np.array([min(distance - 1 / np.abs(times[slowest]), 0.0), size * (apart[0] - apart[1])])


def _a_noise(chain: Chain, rates: np.ndarray, law: np.ndarray) -> float:
    size = np.abs(chain.f) + np.abs(rates * chain.gains).sum(axis=0)
    return float(8 * _EPSILON * law @ size + np.sqrt(law**2 @ chain.f_variance))


def _untilted(chain: Chain) -> Driven:
    """At k = 0 only the rare crossings weigh the wells, and LU would round them away.

    So LU removes all nodes but one in each well, which it does accurately since they soon lead
    there. What is left is eliminated without subtraction. The rim reflects.
    """
    rates, escape = _matrix(chain, chain.rates), chain.rates.sum(axis=0)
    stay = _factorise(rates, escape * (1 + 1e-11)).solve(np.ones(len(escape)), "T")
    peaks = np.flatnonzero(stay >= stay[chain.targets].max(axis=0))
    kept = np.zeros(len(escape), bool)
    kept[peaks[np.argsort(-stay[peaks], kind="stable")[:_MOST_TRAPS]]] = True
    factors = _factorise(rates[~kept][:, ~kept], escape[~kept])
    leaving, arrival = rates[kept][:, ~kept], factors.solve(rates[~kept][:, kept].toarray())
    between = rates[kept][:, kept].toarray() + leaving @ arrival
    np.fill_diagonal(between, 0.0)
    coarse = resolvent.stationary(sparse.csr_array(between), "elimination")
    law, tangent = np.empty(len(escape)), np.empty(len(escape))
    law[kept] = coarse.probabilities
    law[~kept] = factors.solve(leaving.T @ coarse.probabilities, "T")
    law /= law.sum()
    local_a = chain.f + np.sum(chain.rates * chain.gains, axis=0)
    a = law @ local_a
    on_the_way = factors.solve((local_a - a)[~kept])
    tangent[kept] = coarse.poisson((local_a - a)[kept] + leaving @ on_the_way)
    tangent[kept] -= tangent[kept][coarse.probabilities.argmax()]
    tangent[~kept] = on_the_way + arrival @ tangent[kept]
    flux, rise = law * chain.rates, tangent[chain.targets] - tangent
    terms = np.array([np.sum(flux * chain.gains * part) for part in (chain.gains, 2 * rise)])
    terms = np.append(terms, 2 * law @ ((local_a - a) * tangent))
    lost = np.abs(arrival.sum(axis=1) - 1).max() + 8 * _EPSILON  # what LU did round away
    spread = np.sqrt(law @ (local_a - a) ** 2)
    a_noise = _a_noise(chain, chain.rates, law) + lost * spread
    curvature_noise = lost * np.abs(terms).sum() + 4 * a_noise * (law @ np.abs(tangent))
    values, noise = np.array([0, a, 0, terms.sum()]), np.array([0, a_noise, 0, curvature_noise])
    returns = csgraph.breadth_first_order(between.T > 1e-140, coarse.probabilities.argmax())[0]
    if not np.isfinite(values + noise).all() or len(returns) < len(between):
        raise UnresolvedError("the wells are too deep to be weighed")
    return Driven(
        chain, 0 * law, chain.rates, law, values, noise, spread, tangent - law @ tangent, values[:2]
    )

"""Places where another phase may live: other basins, and states to sit still in."""

import numpy as np

from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import PHASES
from ldstop_tf.sampling.walkers import Walkers


@np.errstate(all="ignore")
def other_basins(walkers: Walkers, start: Point) -> list[Point]:
    """Scatter the walkers, let them fall, and give a start at k = 0 for each new cluster."""
    simulator, count = walkers.simulator, walkers.count
    far = simulator.dynamics.search.scattered(start.walkers, walkers.random())
    if (
        far is None or simulator.traits.is_lattice
    ):  # a lattice's states are all far from one another
        return []
    at_home = count // 8
    walkers.adopt(np.concatenate([start.walkers[:at_home], far[at_home:]]), start.stride)
    for doubling in range(PHASES.relaxing_samples):
        walkers.stride = start.stride * 2**doubling
        sample = walkers.sample(start.weights, 0.0, adapt=False)
        if walkers.clock.is_out and doubling:
            break
    places = _embedded(sample.states.reshape(*sample.a.shape, -1), simulator.space.periods)
    centres = places.mean(axis=1)
    wander = (places - centres[:, None])[:at_home].reshape(-1, places.shape[2])
    if not np.isfinite(wander).all():
        return []
    unit = wander.std(axis=0) + 1e-300
    metric = np.linalg.pinv(np.atleast_2d(np.cov((wander / unit).T)), rtol=1e-10)

    def near(centre: np.ndarray) -> np.ndarray:
        apart = (centres - centre) / unit
        return np.sum(apart @ metric * apart, axis=1) < PHASES.homes_apart**2 + len(unit)

    free = np.isfinite(sample.a).all(axis=1) & np.isfinite(centres).all(axis=1)
    for centre in centres[:at_home]:
        free &= ~near(centre)
    homes = []
    while free.any():
        members = max((near(centre) & free for centre in centres[free]), key=np.sum)
        if members.sum() < 2:
            break
        free &= ~members
        # Those that are still on their way back have found no basin.
        halves = np.split(places[members].mean(axis=0) - centres[:at_home].mean(axis=0), 2)
        earlier, later = (np.linalg.norm(half.mean(axis=0) / unit) for half in halves)
        if later < PHASES.staying * earlier:
            continue
        a, states = sample.a[members], sample.states[members]
        homes.append(
            start.replace(a=a.mean(), a_spread=a.std(), walkers=np.concatenate(states)[:count])
        )
    return homes


def _embedded(x: np.ndarray, periods: tuple[float, ...]) -> np.ndarray:
    if not any(periods):
        return x
    lengths = np.array(periods)
    angles = 2 * np.pi * x[..., lengths > 0] / lengths[lengths > 0]
    return np.concatenate([x[..., lengths == 0], np.cos(angles), np.sin(angles)], axis=-1)


@np.errstate(all="ignore")
def stillest(walkers: Walkers, start: Point, k: float) -> Point | None:
    """For a jump process, where k f less the escape rate is largest. That is a bound on λ."""
    simulator = walkers.simulator
    if not simulator.space.continuous_time:
        return None
    far = simulator.dynamics.search.scattered(start.walkers, walkers.random())
    best, gains = start.walkers if far is None else far, np.zeros(0)
    for _ in range(PHASES.climbs):
        walkers.adopt(best, 2)
        sample = walkers.sample(start.weights, k, adapt=False)
        # Whatever the control, Λ holds the controlled escape rate, which is 1 / weight.
        found = np.nan_to_num(sample.scgf - 1 / sample.weight, nan=-np.inf, posinf=-np.inf).ravel()
        states, gains = np.concatenate([best[: len(gains)], sample.rows]), np.append(gains, found)
        distinct = np.unique(states.reshape(len(states), -1), axis=0, return_index=True)[1]
        chosen = distinct[np.argsort(-gains[distinct], kind="stable")[: walkers.count // 16]]
        best, gains = states[chosen], gains[chosen]
    return start.replace(k=k, scgf=float(gains[0]), walkers=best, stride=2)

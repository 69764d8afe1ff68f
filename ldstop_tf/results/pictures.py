"""Choosing and simulating what a picture of a driven process shows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from ldstop_tf._io.atomic import PathLike
from ldstop_tf.core.point import OK
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options
from ldstop_tf.plotting import figures, lattices, paths, snapshots

if TYPE_CHECKING:
    from ldstop_tf.results.driven import Driven

MOST_FRAMES = 1000
_MOVES_A_SITE = 24  # in a path that is to show the process
_PARTICLE_STEPS, _PATH_STEPS, _PATHS = (200, 3000), (128, 512, 2048, 8192), 32
_MIXED = 0.93  # the share of the variance that lies within paths, after some 30 relaxation times
_MOST_NUMBERS = 2**23  # in one leg of a path, and in all that is kept of it


def draw(
    shown: Sequence[Driven], name: str, horizon: float | None, seed: int, path: PathLike | None
) -> Figure:
    """The last of `shown` is the driven process, and any before it the typical one."""
    driven = shown[-1]
    size = int(np.prod(driven._shape))
    if driven._offers("particles") or (driven._offers("moves") and size > paths.MOST_COORDINATES):
        return _draw_many(shown, horizon, seed, path)
    bundles = _bundles(shown, horizon, seed)
    with figures.drawing(paths.size(bundles[0].states.shape[2]), path) as figure:
        if driven.states is None:
            paths.draw(figure, bundles, name)
        else:
            laws = [each.occupation().probabilities for each in shown]
            paths.draw_listed(figure, bundles, driven.states, laws, name)
    return figure


def films(
    shown: Sequence[Driven], horizon: float | None, frames: int, seed: int
) -> list[snapshots.Film]:
    """One path of each lattice or set of particles, on one clock."""
    driven = shown[-1]
    has_particles = driven._offers("particles")
    if not (has_particles or driven._offers("moves")):
        raise InputError("`animate` is for a lattice or for particles. Use `plot`.")
    steps = _MOVES_A_SITE * int(np.prod(driven._shape))
    if horizon is not None:
        steps = driven._steps(horizon)
    elif has_particles:
        steps = int(np.clip(3 * driven._point.stride, *_PARTICLE_STEPS))
    thinned = [_thinned(each, steps, seed) for each in shown]
    times, found = np.linspace(0, min(entered[-1] for entered, _ in thinned), frames), []
    for each, (entered, states) in zip(shown, thinned, strict=True):
        parts = [states[np.searchsorted(entered, times * (1 + 1e-12), side="right") - 1]]
        if has_particles:
            parts = [part.numpy() for part in each._call("particles", parts[0])]
        found.append(snapshots.Film(_title(each), times, *parts))
    return found


def _draw_many(
    shown: Sequence[Driven], horizon: float | None, seed: int, path: PathLike | None
) -> Figure:
    driven, found = shown[-1], films(shown, horizon, MOST_FRAMES, seed)
    is_chain = not driven._offers("particles") and sum(n > 1 for n in driven._shape) < 2
    with figures.drawing(lattices.size(len(shown)) if is_chain else snapshots.SIZE, path) as figure:
        if is_chain:
            lines = {film.title: film.frames.reshape(MOST_FRAMES, -1) for film in found}
            profiles = [each.profile(seed).ravel() for each in shown]
            lattices.draw(figure, found[0].times, lines, profiles)
        else:
            snapshots.draw(figure, found)
    return figure


def _title(driven: Driven) -> str:
    numbers = driven.k, driven.a if np.ndim(driven.a) else driven._point.a_shown
    k, a = (", ".join(f"{x + 0.0:.4g}" for x in np.ravel(part)) for part in numbers)
    values = f"k = ({k}), a = ({a})" if np.ndim(driven.k) else f"k = {k}, a = {a}"
    status = "" if driven._point.status == OK else f" ({driven._point.status})"
    return f"{'Driven' if np.any(driven.k) else 'Typical'}{status}: {values}"


def _bundles(shown: Sequence[Driven], horizon: float | None, seed: int) -> list[paths.Bundle]:
    """By default just long enough for each path to explore the stationary law."""
    size = int(np.prod(shown[0]._shape))
    for steps in _PATH_STEPS if horizon is None else [shown[-1]._steps(horizon)]:
        count = int(np.clip(_MOST_NUMBERS // (steps * size), 1, _PATHS))
        runs = [each._paths(count, steps, seed, None) for each in shown]
        states = [run["states"].reshape(count, steps + 1, -1) for run in runs]
        if all(np.all(x.var(axis=1).mean(axis=0) >= _MIXED * x.var(axis=(0, 1))) for x in states):
            break
    return [
        paths.Bundle(_title(each), run["times"], x, run["observable"])
        for each, run, x in zip(shown, runs, states, strict=True)
    ]


def _thinned(driven: Driven, steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Times and states of one long path, after every so many steps, in bounded memory."""
    options.within_limit("The number of steps", steps, "Use a shorter horizon.", 2**24)
    leg = max(1, _MOST_NUMBERS // int(np.prod(driven._shape)))
    every, first = -(-steps // max(leg, MOST_FRAMES)), options.count("seed", seed, 0) * 2**32
    x, now, times, states = None, 0.0, [], []
    for done in range(0, steps, leg):
        run = driven._paths(1, min(leg, steps - done), first + done, x)
        times.append(now + run["times"][0, :-1:every])
        states.append(run["states"][0, :-1:every].copy())
        x, now = run["states"][:, -1], now + run["times"][0, -1]
    return np.concatenate([*times, [now]]), np.concatenate([*states, run["states"][:, -1]])

"""Holding a finished point against the states that its solver or its walkers never reached."""

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import calculus
from ldstop_tf.core.dynamics import RunawayPaths, Simulator
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import PHASES
from ldstop_tf.sampling.walkers import Walkers
from ldstop_tf.training import plan, verdict

_PURPOSE = 2**17  # sets the seeds apart from those of training and measuring
_STATES = 2**15  # are drawn, where a smaller sample leaves a term unseen
_MOST_SAMPLES = 16
_RUNS_OFF = "`g` adds a boundary term, through which paths that end far away may set λ"
_AT_EDGE, _NEAR_EDGE = 1.001, 2.0  # multiples of k at which λ is infinite


def past_boundary_edge(terms: RunawayPaths | None, k: float, inside: float = 0.0) -> Point | None:
    """The diverged point, if paths that run off make λ(k) infinite. It is finite at `inside`."""
    if terms is None or terms.lower_bound(k) != np.inf:
        return None
    return (
        verdict.diverged_at_boundary(k) if terms.is_gradient() else verdict.diverged(k, inside, k)
    )


def with_boundary_term(point: Point, terms: RunawayPaths | None, own: Simulator) -> Point:
    """Diverged, or with a fault if the eigenvalue may not be λ. `own` has the point's control."""
    if terms is None or not (point.k and point.is_usable):
        return point
    if diverged := past_boundary_edge(terms, point.k):
        return diverged
    bound = terms.lower_bound(point.k)
    unfinished = max(np.nan_to_num(point.gap), 0.0) + 1e-6 * abs(point.scgf)
    if bound > point.scgf + PHASES.errors_apart * point.scgf_err + unfinished:
        return point.doubted(Fault.UNVISITED_STATES, _RUNS_OFF)
    if terms.lower_bound(_NEAR_EDGE * point.k) < np.inf:
        return point
    is_at_edge = terms.lower_bound(_AT_EDGE * point.k) == np.inf
    if is_at_edge or (terms.needs_tail_test and not _is_integrable(point, own)):
        return point.doubted(Fault.UNVISITED_STATES, _RUNS_OFF)
    return point


def _is_integrable(point: Point, simulator: Simulator) -> bool:
    """Whether exp(−V) has a finite mean, were V quadratic and the driven law normal."""
    if simulator.potential is None:
        return True
    states = tf.constant(point.walkers, simulator.space.precision)
    with simulator.control.holding(tf.constant(point.weights)):
        slopes = calculus.gradient(simulator.potential, states).numpy()

    # By Stein's lemma, the covariance of ∇V with x is the Hessian of V times the covariance of x.
    is_open = np.equal(simulator.space.periods or [0] * simulator.space.size, 0)
    slopes = slopes.reshape(len(slopes), -1)
    centred = (point.walkers - point.walkers.mean(axis=0)).reshape(slopes.shape)
    product = slopes[:, is_open].T @ centred[:, is_open] / len(centred)
    return bool(np.isfinite(product).all() and np.linalg.eigvals(product).real.min() > -1)


def with_unvisited_states(
    point: Point, states: plan.UnvisitedStates | None, walkers: Walkers
) -> Point:
    """With the errors, or the fault, from terms that act where `walkers` hardly ever go."""
    if states is None or not point.is_usable or not states.may_matter(point.walkers):
        return point

    walkers.restart(point.k, _PURPOSE)
    walkers.adopt(point.walkers, point.stride)
    samples = [walkers.sample(point.weights, point.k, adapt=False)]
    while len(samples) < min(_STATES / samples[0].a.size, _MOST_SAMPLES):
        if walkers.clock.is_out:
            break
        samples.append(walkers.sample(point.weights, point.k, adapt=False))
    rows = np.concatenate([sample.rows for sample in samples])
    rows = rows[np.isfinite(rows).reshape(len(rows), -1).all(axis=1)]
    relaxation = point.stride * float(np.nanmean(samples[0].weight))

    missed = states.oversight(rows if len(rows) else point.walkers, point.k, relaxation)
    return missed.counted_in(point)

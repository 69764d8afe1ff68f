"""Whether a rule's states can be listed, need a region, or must be sampled."""

import contextlib

import numpy as np

from ldstop_tf.core.solving import Solver
from ldstop_tf.processes.rule import Rule
from ldstop_tf.sampling.region.listing import Reader, UnlistableError, spread
from ldstop_tf.sampling.region.policy import POLICY
from ldstop_tf.sampling.region.solvers import ListSolver, RegionSolver
from ldstop_tf.sampling.region.terrain import Terrain


def region_solver(rule: Rule) -> Solver | None:
    """A solver for a rule in float64, or None if it has too many states for one."""
    try:
        return _choose(Reader(rule))
    except UnlistableError:
        return None


def _choose(reader: Reader) -> Solver | None:
    rule, home = reader.rule, reader.x0
    if rule.changes is None and reader.size <= POLICY.most_coordinates:
        listing, complete = spread(reader, home, min(POLICY.few_states, reader.capacity))
        if complete:
            whole = ListSolver(reader, listing)
            # Along a long count V spans thousands, which Newton's method is slow to climb.
            longest = max(len(np.unique(column)) for column in listing.states.T)
            if longest <= POLICY.long or len(whole.listing.f) < len(listing.f):
                return whole
        rule.require_valid(listing.states.reshape(-1, *rule.shape))
        terrain = None
        with contextlib.suppress(UnlistableError):
            terrain = Terrain(reader, listing.states)
        if terrain is not None:
            rule.require_valid((terrain.near * terrain.unit).reshape(-1, *rule.shape))
            if 0 < terrain.species <= POLICY.most_species and terrain.leaps_everywhere:
                return RegionSolver(terrain)
            if len(terrain.far):
                return None
            home = terrain.home[None] * terrain.unit
    listing, complete = spread(reader, home, max(reader.capacity, 1))
    return ListSolver(reader, listing) if complete else None

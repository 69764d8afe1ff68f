"""Problems whose answer depends on something that typical states do not show.

Seed s is of kind s mod 8, and successive seeds of one kind cycle through its variants.
"""

import numpy as np

from benchmarks.problems.misleading import boundary, couplings, features, lattices, offsets
from benchmarks.problems.misleading.case import MisleadingProblem
from benchmarks.problems.posing import Units, log_uniform

KINDS = {
    "feature in f": features.IN_F,
    "feature in the drift": features.IN_DRIFT,
    "threshold": lattices.THRESHOLDS,
    "motif": lattices.MOTIFS,
    "weak coupling": couplings.VARIANTS,
    "defect": lattices.DEFECTS,
    "boundary term": boundary.VARIANTS,
    "offset": offsets.VARIANTS,
}


def pose(seed: int, random: np.random.Generator) -> MisleadingProblem:
    """Draws this seed's variant until the hidden part matters, and gives it random units."""
    turn, place = divmod(seed, len(KINDS))
    kind = list(KINDS)[place]
    draw = KINDS[kind][turn % len(KINDS[kind])]

    case = None
    while case is None:
        case = draw(random)

    units = Units(*log_uniform(random, 1e-3, 1e3, 3).tolist())
    k = np.sort(case.k) / units.observable
    description = f"{kind}: {case.description}; in {case.model.xp.name}"
    process, observable = case.model.build(units)
    return MisleadingProblem(
        "misleading", description, process, observable, k, units, case.model, kind
    )

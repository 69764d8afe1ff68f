"""Picking the solver that suits a process."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ldstop_tf.errors import InputError
from ldstop_tf.exact.eigenvalue import scgf_eigenvalue
from ldstop_tf.exact.grid import scgf_grid
from ldstop_tf.exact.kinds import is_diffusion, is_listed, is_local
from ldstop_tf.exact.linear_model import NotLinearError
from ldstop_tf.exact.riccati import scgf_riccati
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.observable import Observable


def scgf(
    process: Process, observable: Observable, k: ArrayLike, **options: Any
) -> float | np.ndarray:
    """The SCGF λ(k), by the most accurate solver that fits the process.

    | Process | Solver | Options |
    |---|---|---|
    | chain or jump process, listed or local | `scgf_eigenvalue` | `max_states`, `max_count` |
    | linear diffusion, any dimension | `scgf_riccati` | |
    | other diffusion, 1-D or 2-D | `scgf_grid` | `bounds`, `points` |

    Returns:
        A float for a number `k`, an array for a list. Past the edge of the domain it is `inf`
        where the solver can tell; where it cannot, there is a `ConvergenceWarning`.
    """
    if is_listed(process) or is_local(process):
        return scgf_eigenvalue(process, observable, k, **options)
    if not is_diffusion(process):
        raise InputError(
            f"`ld.exact` covers chains, jump processes and diffusions, not "
            f"{type(process).__name__}. For independent draws, λ(k) = ln E[exp(k f(X))]."
        )
    if not options:
        try:
            return scgf_riccati(process, observable, k)
        except NotLinearError:
            if len(process.periods) > 2:
                raise
    return scgf_grid(process, observable, k, **options)

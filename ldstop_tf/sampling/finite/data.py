"""The noise of answers at finite times, where the law is that of independent data.

More weight on one datum raises ln E by the horizon times its share of the tilted draws. Given an
event, the draws have about the tilted law whose mean is the conditional one.
"""

import math

import numpy as np
from scipy import special, stats

from ldstop_tf.core.dynamics import Checks
from ldstop_tf.core.events import Event, Finding, Question
from ldstop_tf.core.point import Point


@np.errstate(all="ignore")
def with_data_noise(checks: Checks, question: Question, finding: Finding) -> Finding:
    """`finding`, with the noise of `checks.data` in its error if there are any."""
    if checks.data is None or not np.isfinite(finding.value):
        return finding

    count, k, event = question
    if event is not None:
        k = _conditional_tilt(checks.data, count, event, float(np.nan_to_num(finding.k)))
    noisy = checks.with_input_errors(Point(k, scgf_err=0.0))
    return finding._replace(
        error=math.hypot(finding.error, count * noisy.scgf_err),
        reason=finding.reason or noisy.reason,
    )


def _conditional_tilt(values: np.ndarray, count: float, event: Event, k: float) -> float:
    """One Newton step from `k`, taking the total as normal under that tilt."""
    shares = special.softmax(k * values)
    mean = count * shares @ values
    variance = count * shares @ (values - mean / count) ** 2
    if not variance > 0:
        return k

    # Without the tilt, that normal law has this centre. An event of one value gets some width.
    centre, spread = mean - k * variance, math.sqrt(variance)
    low, high = (np.array(event) - centre) / spread + [-0.01, 0.01]
    return k + (centre + spread * float(stats.truncnorm.mean(low, high)) - mean) / variance

"""Why a point is not `"ok"`: each fault with its cause and its remedy."""

import enum
import re


class Fault(enum.Enum):
    """A cause may have `{}` for details. Stored points are recognised by it: do not reword one."""

    NOT_MIXED = (
        "The walkers have not mixed: the process is too slow or has no stationary state, or the "
        "observable changes only in states that are never reached.",
        "Give a longer `horizon`, a larger dt, or an x0 among the typical states.",
    )
    OTHER_BASIN = (
        "The process has another long-lived basin, where the observable is about {:.4g}, which "
        "the walkers do not reach.",
        "Fit again with x0 there, and take the larger λ; or list the states in a matrix.",
    )
    POOR_CONTROL = (
        "The control is far from the driven process, so λ is only a lower bound (see "
        "`result.gap`).",
        "Call `trainer.refine(result)`, train longer, or use a richer control.",
    )
    UNSETTLED = "The fit has not settled.", "Give more `epochs`, or leave them out."
    OPEN_BRACKET = "The bracket has not closed.", "Give more `epochs`, or leave them out."
    STILL_FALLING = "The loss is still falling.", "Give more `epochs` or a larger learning rate."
    BLEW_UP = "Training blew up.", "Lower the learning rate."
    BLEW_UP_TOGETHER = (
        "Training blew up at this k.",
        "Use the sequential sweep, which takes smaller steps.",
    )
    NOT_FINITE = (
        "The numbers left the range of floating point.",
        "Use a smaller k, or rescale the observable.",
    )
    COARSE_STEP = "dt = {:g} is too large for the driven drift.", "Lower dt."
    BIAS_ABOVE_TOLERANCE = (
        "The control's bias is above the tolerance asked for.",
        "Call `trainer.refine(result)`, use a richer control, or raise `atol` and `rtol`.",
    )
    ERROR_ABOVE_TOLERANCE = (
        "The standard error is above the tolerance asked for.",
        "Give more walkers, or raise `atol` and `rtol`. For a diffusion, also lower `dt`.",
    )
    SMALL_POPULATIONS = (
        "The populations are too small to trust: {}.",
        "Give `refine` more `walkers`, or fit a richer control.",
    )
    POPULATIONS_BLEW_UP = "The populations gave NaN or infinity.", "Fit a better control first."
    NEARLY_REDUCIBLE = (
        "Parts of the process are so weakly linked that the time spent in each could not be "
        "found. λ lies in the bracket, but a and I may be wrong.",
        "Fit each part alone, or use another k.",
    )
    FEW_EFFECTIVE = (
        "A few draws carry nearly all the weight, because the process's family is far from the "
        "tilted law.",
        "Give a `Family` control that is closer to it.",
    )
    FEW_DATA = (
        "About {:.0f} of the {:,} data carry the weight, so values beyond them may matter.",
        "Use a k nearer to 0, or more data.",
    )
    FAR_TAIL = (
        "The tilted law lies too far out in a tail to be summed, and λ or a may be infinite.",
        "Use a smaller k, or an `f` that grows more slowly.",
    )
    MISSED_VALUES = (
        "The draws miss values that carry much of the tilted law.",
        "Use Newton's method with no `control` and no `average_last`, or a `Family` that is "
        "closer to the tilted law.",
    )
    RARE_VALUES = (
        "Values too rare to be drawn carry weight in the tilted law, so λ is off by more than "
        "its error.",
        "Use a smaller k, or give the law of f itself as a scalar, which is summed exactly.",
    )
    BELOW_BOUND = (
        "λ is at least {:.6g}, by another control or by staying in one state, so this estimate "
        "belongs to the wrong phase.",
        "Fit again with x0 in the other phase, or with more values of k between.",
    )
    IMPRECISE = (
        "The error is too large a part of λ to be trusted.",
        "Give more `seconds`, or call `trainer.refine(result)` with more `walkers`. For a "
        "diffusion, also lower `dt`.",
    )
    TRUNCATED = (
        "The matrix product is cut too short for its error to be trusted.",
        "Allow a larger `bond_dimension`, or more work with `rtol`.",
    )
    RAN_AWAY = (
        "The walkers ran away: λ may be infinite here, or the fit has failed.",
        "Fit values of k nearer to 0, to see whether λ heads for an edge.",
    )
    OUT_OF_TIME = "The time ran out.", "Give more `seconds`; a checkpoint keeps the other points."
    STOPPED = "A callback stopped the solver early.", "Fit again without it."
    INFINITE = "λ(k) is infinite past an edge between k = {:g} and k = {:g}.", ""
    FEW_SUCCESSORS = (
        "A few successors of a state carry nearly all the weight, so λ may be larger or infinite.",
        "Use a smaller k, or a `step` that covers a shorter time.",
    )
    INFINITE_JOINTLY = "λ is infinite at this k.", "An edge lies on the line from there to 0."
    NO_SLOPE = (
        "λ is not known on both sides of this k, so some components of a are not.",
        "Use a k further from the edge of the domain, or give more `seconds`.",
    )
    FEW_PATHS = (
        "A few paths carry nearly all the weight, so the error is large or not known.",
        "Give more `seconds`. If the rate function is not convex here, no one k serves.",
    )
    NEVER_REACHED = (
        "No path that was sampled has the event, which may be impossible.",
        "Check the threshold, or ask for a less extreme one.",
    )
    PATHS_BLEW_UP = (
        "The paths or their control blew up, or would take too many steps. The value may be "
        "infinite.",
        "Use a smaller k, a less extreme threshold or a shorter horizon.",
    )
    RARE_CROSSING = (
        "Paths that cross to another basin, where the observable is about {:.4g}, may carry the "
        "weight and be too rare to be sampled.",
        "Use a model that can be summed: listed states, or one or two coordinates.",
    )
    MAY_BE_INFINITE = (
        "λ is infinite at this k, so rare paths may make this value infinite too.",
        "Use a smaller k.",
    )
    SINGULAR_END = (
        "Paths end where the noise vanishes or the drift has a pole, or very near there, and "
        "neither a grid nor a time step resolves that.",
        "End them further from that place, or use the scale function as the coordinate.",
    )
    EXPLODES = "E[exp(k T A)] is infinite.", "Use a smaller k, or a shorter horizon."
    ERROR_ABOVE_ASKED = (
        "The error is above the tolerance asked for.",
        "Give more `seconds`, or raise `atol` and `rtol`.",
    )
    G_JUMPS = (
        "`g` jumps, or does not repeat with the period, and samples miss what the jump adds.",
        "Write a continuous `g` that repeats. Adding the gradient of a bounded, continuous "
        "function to it changes no result.",
    )
    BOUNDARY_TERM = (
        "λ(k) is infinite because of a boundary term: `g` adds a function of the final state, "
        "whose exponential has no finite mean at this k.",
        "Use a k nearer to 0, or subtract that function's gradient from `g`.",
    )
    UNVISITED_STATES = (
        "States that were never visited may carry the weight: {}.",
        "Fit again with x0 among them and take the larger λ, or use a k nearer to 0.",
    )
    NAN_GRADIENT = (
        "The gradient is NaN, although the paths are finite.",
        "A function has no derivative at some states, as in the unused branch of a `where`. Clip "
        'its argument there, or use gradient="score" or "newton".',
    )
    TIME_STEP_BIAS = (
        "Steps of dt = {:g} bias the result by more than its error.",
        "Lower dt.",
    )

    RARE_ESCAPE = (
        "Too few paths end to tell the probability of survival from 1. The probability of ending "
        "by then is only known to be below {:.2g}.",
        "Give more `seconds`, or a longer horizon.",
    )
    TOO_MANY_STEPS = (
        "The paths would take about {:.2g} steps each, which is too many to sample.",
        "Use a shorter horizon, a k nearer to 0 or a less extreme threshold.",
    )
    FEW_COUNTS = (
        "About {:.0f} of the {:,} observed transitions decide this value, so the noise in their "
        "counts is not known well, and transitions that were never seen may matter.",
        "Use a k nearer to 0, or longer sequences.",
    )

    UNKNOWN_NOISE = (
        "The noise in the counts could not be summed within the limit on the work, so the error "
        "leaves it out.",
        "Give more `seconds`, a shorter horizon or fewer states.",
    )

    def __init__(self, cause: str, remedy: str) -> None:
        self.cause, self.remedy = cause, remedy

    def reason(self, *details: object) -> str:
        """What users read."""
        return f"{self.cause.format(*details)} {self.remedy}".rstrip()

    @classmethod
    def of(cls, reason: str) -> "Fault | None":
        """The fault that gave `reason`."""
        patterns = {".*".join(map(re.escape, re.split("{.*?}", f.cause))): f for f in cls}
        return next((f for pattern, f in patterns.items() if re.match(pattern, reason)), None)

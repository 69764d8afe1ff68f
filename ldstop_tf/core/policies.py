"""The numbers that steer decisions. Limits on size and memory stay beside what they limit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Gaps:
    """A control's bias, as a share of the rate, from which on something follows."""

    default_control: float = 1e-3  # these five: the point is not "ok"
    listed: float = 0.02  # where the gap is known, not estimated
    many_body: float = 0.05  # such controls are limited
    chosen_control: float = 0.05  # a user's control may be limited on purpose
    path_gradients: float = 0.25  # the estimate of the gap is rough on short paths
    concurrent: float = 1e-2  # the polynomial in k leaves a residual
    settled: float = 1e-3  # below it, a fit that was cut short will do
    second_order: float = 0.01  # not of the rate, but in one stride: higher orders then matter
    widening: float = 5e-4  # of λ or the rate: a wider control is tried
    past_edge: float = 0.02  # together with a large observable
    needs_paths: float = 5e-4  # snapshots then miss how fast Λ averages out
    needs_long_lag: float = 3e-4  # what the control misses may relax slowly


@dataclass(frozen=True)
class Tolerances:
    """The error in λ that is aimed at, where `atol` and `rtol` are left out."""

    newton: float = 3e-5  # of the rate
    path_gradients: float = 1e-3
    populations: float = 1.5e-4  # of λ
    whole: float = 3e-4  # of λ, by sampling
    summed: float = 1e-7
    imprecise: float = 0.01  # a whole error above this share of λ or the rate is a fault
    rounding: float = 1e-13


@dataclass(frozen=True)
class Mixing:
    """When walkers have forgotten where they were."""

    aim: float = 0.45  # the correlation between successive snapshots
    most_correlation: float = 0.7
    longest_stride: int = 2**14
    longest_costly_stride: int = 2**12
    costly: int = 100  # a footprint
    trap_depth: float = 8.0  # in the log weight over one sample
    notable_potential: float = 0.2
    most_sweeps_unseen: int = 16
    most_lengthening: float = 8.0  # of the stride, to wait for a slow mode while measuring
    slow_correlation: float = 0.8  # the walkers then count as one
    erratic: float = 10.0  # the kurtosis of Λ
    basins_apart: float = 2.5  # standard deviations of the local observable


@dataclass(frozen=True)
class Effort:
    """How long to measure. Work is steps times footprint, at one k."""

    usual_rounds: int = 32
    rounds_asked: int = 4096
    snapshot_work: float = 2e8
    path_work: float = 2e9
    population_work: float = 1.5e10
    extra_work_asked: float = 100
    path_strides: tuple[int, int] = (8, 32)  # the least and the most in one round
    lag: tuple[int, int] = (6, 24)  # the same for a population's memory
    shortest_population: int = 16  # strides
    interval_variance: float = 0.25  # of the log weights between resamplings
    least_effective_walkers: float = 8.0
    least_effective_share: float = 0.02


@dataclass(frozen=True)
class Training:
    """How much a gradient samples, and when it has settled."""

    newton_walkers: tuple[int, int] = (256, 1024)  # the least and the most
    dear: int = 2**18  # a footprint, from which on the default fit takes fewer
    samples_a_parameter: int = 5
    tail_weight: float = 0.02  # of the sample's
    bridge_weight: float = 0.1
    pull: float = 5.0  # so that one step moves V by at most about a fifth
    most_explained: float = 0.1
    tail_residual: float = 30.0  # in standard deviations
    most_stuck_epochs: int = 4
    plateau: float = 0.6  # the variance must fall by this factor to count as progress
    stall: int = 8  # epochs in which a bracket has not narrowed
    trajectories: int = 512
    draws: int = 10_000
    horizon_strides: int = 12
    horizon: tuple[int, int] = (50, 5000)  # the least and the most steps
    window: int = 20  # epochs whose mean losses are compared


@dataclass(frozen=True)
class Stepping:
    """How a sweep moves in k, and when a step has failed."""

    growth: float = 0.5  # a step may always change k by this share of itself
    most_failures: int = 4
    runaway: float = 300.0  # times the observable's size at the last good k
    most_refused: int = 3  # updates in a row
    ramp: int = 6  # unreported concurrent rounds, in which every k grows to its value
    most_rounds: int = 400
    unstable: float = 2.0  # dt times a drift's restoring rate
    coarse: float = 0.6


@dataclass(frozen=True)
class Phases:
    """How to look for another phase, and the share of the time left that each part may take."""

    relaxing_samples: int = 4
    homes_apart: float = 4.0  # in a walker's own standard deviations
    staying: float = 0.85  # of its distance, over half the last sample
    most_homes: int = 2
    most_gain: float = 3.0  # over its mean, what another basin may gain, in units of this one's
    far: float = 2.5  # times the outermost k
    climbs: int = 24  # rounds of the search for a state to sit still in
    still_margin: float = 0.3  # of the rate: how near to λ such a state must come
    errors_apart: float = 4.0
    first_k: float = 2.5  # it counts as so many, since it pays for k = 0 and for compiling
    origin_share: float = 0.3
    draft_share: float = 0.25
    rivals_share: float = 0.35
    widening_share: float = 0.8
    layer_share: float = 0.4
    measuring_share: float = 0.4
    dear_share: float = 0.06


@dataclass(frozen=True)
class Finite:
    """Finite times. Errors are those of a logarithm, and work is about nanoseconds of one core."""

    aim: float = 0.005  # for a probability, by sampling
    mgf_aim: float = 1e-3
    summed: float = 2e-3  # a sum that is less precise is also sampled
    rough: float = 0.05  # until then, sampling may take the most work
    imprecise: float = 0.2
    work: float = 1.6e10  # for one value
    summing_work: float = 1.2e10
    most_work: float = 2e11
    extra_work: float = 30  # times as much, for an error that was asked for
    step_overhead: int = 30
    leg_work: int = 150
    call_work: float = 1e6
    populations: int = 32
    least_effective: float = 10.0  # of them
    sizes: tuple[int, int] = (128, 32)  # the least: where steps are cheap, and where they are dear
    dear: int = 2000  # a footprint
    scatter: float = 0.25  # the relative variance of the populations' weights
    unevenness: float = 1.5  # walkers over effective ones, from which on they are resampled
    leg_variance: float = 0.3
    enough_hits: float = 0.15  # of a pilot's paths
    fading_states: int = 256
    first_strength: float = 0.15
    lead: int = 10  # strides, before a stationary start
    least_steps: int = 12
    step_error: float = 0.0025  # as `Checks.step_error`, to the power of the order
    step_factors: tuple[float, float] = (0.25, 16.0)  # the least and the most times dt
    bias_left: float = 0.3  # of the correction for the step
    search_share: float = 0.5
    training_share: float = 0.3


PHASES, FINITE = Phases(), Finite()
GAPS, TOLERANCES, MIXING = Gaps(), Tolerances(), Mixing()
EFFORT, TRAINING, STEPPING = Effort(), Training(), Stepping()

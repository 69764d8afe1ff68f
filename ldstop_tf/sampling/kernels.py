"""The traced functions that move walkers and evaluate the local SCGF.

Noise is drawn outside the compiled loops, in chunks: XLA makes random numbers slowly.
"""

from collections.abc import Callable

import tensorflow as tf

from ldstop_tf._backend import devices
from ldstop_tf._backend.calculus import Field
from ldstop_tf._backend.rows import where_rows
from ldstop_tf._backend.runtime import Build, Compile
from ldstop_tf.core.dynamics import Simulator, Terms, has_time_left

Tensors = dict[str, tf.Tensor]
Results = tuple[Tensors, Tensors]  # by row, and summed
Run = Callable[..., Results]


def wide(value: tf.Tensor) -> tf.Tensor:
    """Sums are kept in float64, whatever the simulation's precision."""
    return tf.cast(value, tf.float64)


def stride_lengths(count: int, batch: int, seed: tf.Tensor, stride: tf.Tensor) -> tf.Tensor:
    """Unequal numbers of steps keep the snapshots of a periodic chain out of phase."""
    least = tf.maximum(stride - stride // 4 - 1, 1)
    return tf.random.stateless_uniform([count, batch], seed - 1, least, stride + 1, tf.int32)


def snapshots(simulator: Simulator, count: int) -> Build:
    """`count` states of each walker, about `stride` steps apart."""

    def build(compiled: Compile) -> Run:
        @compiled
        def advance(
            x: tf.Tensor, noise: tf.Tensor, left: tf.Tensor, weights: tf.Tensor, k: tf.Tensor
        ) -> tf.Tensor:
            steps = tf.reduce_max(left)
            with simulator.control.holding(weights):
                controlled = simulator.at(k)
                if simulator.traits.chunk == 1:
                    return where_rows(left > 0, controlled.step(x, noise[0]), x)
                return devices.repeat(
                    lambda t, x: where_rows(t < left, controlled.step(x, noise[t]), x),
                    x,
                    simulator.traits.chunk,
                    lambda t, x: t < steps,
                )

        def run(
            x: tf.Tensor, seed: tf.Tensor, weights: tf.Tensor, k: tf.Tensor, stride: tf.Tensor
        ) -> Results:
            batch, chunk = x.shape[0], simulator.traits.chunk
            lengths = stride_lengths(count, batch, seed, stride)

            def snapshot(x: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
                def leg(done: tf.Tensor, x: tf.Tensor) -> Terms:
                    noise = simulator.dynamics.noise(seed + tf.stack([index, done]), chunk, batch)
                    return done + chunk, advance(x, noise, lengths[index] - done, weights, k)

                return tf.while_loop(
                    lambda done, x: done < stride, leg, (0, x), parallel_iterations=2
                )[1]

            states = tf.scan(snapshot, tf.range(count), x, parallel_iterations=1)
            return {"states": tf.transpose(states, [1, 0, *range(2, states.shape.rank)])}, {}

        return run

    return build


def local_values(simulator: Simulator) -> Build:
    """The local SCGF, the local observable, the weight and the potential of each state."""

    def build(compiled: Compile) -> Run:
        @compiled
        def evaluate(x: tf.Tensor, weights: tf.Tensor, k: tf.Tensor) -> Tensors:
            with simulator.control.holding(weights):
                values = simulator.at(k).local(x, simulator.terms(x))._asdict()
                potential = simulator.potential
                values["potential"] = potential(x) if potential else 0 * values["a"]
            return {name: wide(part) for name, part in values.items()}

        return lambda x, seed, weights, k: (evaluate(x, weights, k), {})

    return build


def jacobians(simulator: Simulator, potential: Field) -> Build:
    """O = ∂V/∂θ and J = ∂Λ/∂θ at each state."""
    control = simulator.control

    def build(compiled: Compile) -> Run:
        @compiled
        def evaluate(x: tf.Tensor, weights: tf.Tensor, k: tf.Tensor) -> Tensors:
            trained, fixed = weights[: control.parameters], weights[control.parameters :]

            def one(row: tuple[tf.Tensor, Terms]) -> Tensors:
                state, terms = tf.nest.map_structure(lambda part: part[None], row)
                with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
                    tape.watch(trained)
                    with control.holding(tf.concat([trained, fixed], 0)):
                        outputs = {
                            "potential": potential(state),
                            "scgf": simulator.at(k).local(state, terms).scgf,
                        }
                return {
                    name: tape.gradient(output, trained, unconnected_gradients="zero")
                    for name, output in outputs.items()
                }

            # The user's functions stay outside the map, which cannot vectorise every operation.
            return tf.vectorized_map(one, (x, simulator.terms(x)), warn=False)

        return lambda x, seed, weights, k: (evaluate(x, weights, k), {})

    return build


def timed_run(simulator: Simulator, most_at_once: int = 2**30) -> Build:
    """Moves each walker for the time that it has `"left"`, up to `most_steps`.

    It sums the log weight and the observable. The mean of e^(log weight) grows as e^(λt), whatever
    the control.
    """
    slack = 0.0 if simulator.space.continuous_time else 1e-3  # rounding in the sum of equal steps
    chunk = min(simulator.traits.chunk, most_at_once)

    def build(compiled: Compile) -> Run:
        @compiled
        def advance(
            x: tf.Tensor, sums: tf.Tensor, noise: tf.Tensor, weights: tf.Tensor, k: tf.Tensor
        ) -> Terms:
            def step(t: tf.Tensor, now: Terms) -> Terms:
                x, sums = now
                advanced = controlled.walk if simulator.potential else controlled.move
                move, left = advanced(x, noise[t]), sums[0]
                time = wide(move.time)
                arrives = time * (1 - slack) <= left
                spent = tf.where(arrives, time, left if slack == 0 else 0 * left)
                arrived = wide(arrives)
                realised = wide(move.observable_rate) * spent + wide(move.observable_jump) * arrived
                if simulator.potential:
                    local = move.local or controlled.local(x, simulator.terms(x))
                    log_weight, observable = wide(local.scgf) * spent, wide(local.a) * spent
                else:
                    kl = wide(move.kl_rate) * spent + wide(move.kl_jump + move.martingale) * arrived
                    log_weight, observable = k * realised - kl, realised
                used = tf.where(arrives & (left - time > slack * time), time, left)
                sums += tf.stack([-used, log_weight, observable, realised])
                return where_rows(arrives, move.state, x), sums

            with simulator.control.holding(weights):
                controlled = simulator.at(k)
                return devices.repeat(step, (x, sums), chunk, has_time_left)

        def run(
            rows: Tensors,
            seed: tf.Tensor,
            weights: tf.Tensor,
            k: tf.Tensor,
            most_steps: tf.Tensor,
        ) -> Results:
            batch = rows["left"].shape[0]

            def leg(done: tf.Tensor, x: tf.Tensor, sums: tf.Tensor) -> Terms:
                noise = simulator.dynamics.noise(seed + tf.stack([0, done]), chunk, batch)
                return done + chunk, *advance(x, sums, noise, weights, k)

            _, x, sums = tf.while_loop(
                lambda done, x, sums: (done < most_steps) & tf.reduce_any(sums[0] > 0),
                leg,
                (0, rows["states"], tf.pad(rows["left"][None], [[0, 3], [0, 0]])),
                parallel_iterations=1,
            )
            names = ("left", "log_weight", "observable", "realised")
            return {"states": x, **dict(zip(names, tf.unstack(sums), strict=True))}, {}

        return run

    return build

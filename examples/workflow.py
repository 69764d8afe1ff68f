"""The whole workflow: your own process and control, callbacks, saving, export and reloading.

Stop it at any moment and run it again: it resumes. Watch it with
`tensorboard --logdir output/workflow/logs`.
"""

import argparse
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

import ldstop_tf as ld


class TiltedRing(ld.Diffusion):
    """A particle pushed round a ring, over one barrier."""

    def __init__(self, force):
        self.force = force
        super().__init__(noise=1.0, x0=0.0, dt=0.01, period=2 * np.pi)

    def drift(self, x):
        return self.force + np.sin(x)


@keras.saving.register_keras_serializable("workflow")
class Harmonics(ld.controls.Potential):
    """V(x) as a short Fourier series."""

    linear = True  # in the weights, which allows faster Newton steps

    def __init__(self, modes, **kwargs):
        super().__init__(**kwargs)
        self.modes = modes

    def build(self, input_shape):
        self.amplitudes = self.add_weight(shape=(2 * self.modes, 1), initializer="zeros")

    def call(self, x):
        phases = x * np.arange(1.0, self.modes + 1)
        return tf.matmul(tf.concat([tf.cos(phases), tf.sin(phases)], axis=1), self.amplitudes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fit fewer values of k")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    arguments = parser.parse_args()
    output = arguments.output / "workflow"
    output.mkdir(parents=True, exist_ok=True)

    current = ld.Observable(g=1.0, name="current")
    trainer = ld.LDSTOPTrainer(TiltedRing(force=1.5), current, Harmonics(modes=8), seed=0)
    result = trainer.fit(
        [0.0, 0.5, 1.0] if arguments.quick else ld.k_grid(-4.0, 1.0, 0.125),
        callbacks=[
            ld.callbacks.Checkpoint(output / "checkpoints"),
            ld.callbacks.TensorBoard(output / "logs"),
            keras.callbacks.CSVLogger(output / "epochs.csv", append=True),
        ],
    )
    print(result)
    result.plot(path=output / "curves.png")
    result.plot_convergence(path=output / "convergence.png")

    # A saved result holds every driven process, and loads without the classes above.
    result.save(output / "result.ldstop")
    driven = ld.Result.load(output / "result.ldstop").driven(1.0)
    driven.export(output / "driven")

    # An export needs only TensorFlow.
    model = tf.saved_model.load(str(output / "driven"))
    paths = model.simulate(model.typical_states, 2000, [0, 1])
    angles = np.unwrap(paths["states"][:, :, 0])
    currents = (angles[:, -1] - angles[:, 0]) / paths["times"].numpy()[:, -1]
    error = currents.std() / np.sqrt(len(currents))
    print(f"Current at k = 1: {driven.a:.3f} fitted, {currents.mean():.3f} ± {error:.3f} exported")

    # The control is a Keras model, with the weights of the last k.
    trainer.control.save(output / "control.keras")
    control = keras.saving.load_model(output / "control.keras")
    print(f"Reloaded {type(control).__name__} with {control.count_params()} weights")
    print(f"Everything is in {output}")


if __name__ == "__main__":
    main()

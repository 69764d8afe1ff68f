"""The library's side of each comparison. Times start after the imports."""

import time

import keras
import numpy as np
import tensorflow as tf

import ldstop_tf as ld
from benchmarks.isolation import peak_megabytes
from ldstop_tf._backend.runtime import Runtime
from ldstop_tf.sampling.walkers import Walkers
from tests import cases

PAPER = {
    "graph_walk": (ld.controls.TransitionTable, "score", 0.025, 1000, 150),
    "three_states": (ld.controls.RateTable, "score", 0.05, 1000, 50),
    "transverse": (ld.controls.NeuralDrift, "pathwise", 0.015, 2000, 15),
}


class _AtOneK(ld.LDSTOPTrainer):
    """Times a number of epochs at one k, with none of the sweep around them."""

    def time(self, k, epochs, **settings):
        self._k, self._epochs, self._ends = k, epochs, [time.perf_counter()]
        self.fit(0.0, epochs=epochs + 1, verbose=0, **settings)
        seconds = np.diff(self._ends)
        epoch = np.median(seconds[2:])
        return {"epoch": epoch, "compile": seconds[0] - epoch}

    def train_step(self, k):
        logs = super().train_step(self._k)
        self._ends.append(time.perf_counter())
        self.stop_sweep = len(self._ends) > self._epochs
        return logs


def paper_epochs(name, k, epochs, dtype):
    case, (control, gradient, rate, trajectories, horizon) = getattr(cases, name)(), PAPER[name]
    trainer = _AtOneK(case.process, case.observable, control(), seed=0, dtype=dtype)
    trainer.compile(gradient, keras.optimizers.Adagrad(rate, initial_accumulator_value=0.0))
    return trainer.time(k, epochs, trajectories=trajectories, horizon=horizon)


def sized_epochs(gradient, trajectories, horizon):
    case, before = cases.transverse(), peak_megabytes()
    control = ld.controls.NeuralPotential() if gradient == "newton" else ld.controls.NeuralDrift()
    trainer = _AtOneK(case.process, case.observable, control, seed=0)
    trainer.compile(gradient)
    figures = trainer.time(-0.1, 5, trajectories=trajectories, horizon=horizon)
    return {**figures, "working": peak_megabytes() - before}


def lattice_step(sites):
    """From the difference between two horizons, which leaves the solve out."""
    case, control = cases.ising(sites), ld.controls.LatticePotential(reach=4)
    trainer = _AtOneK(case.process, case.observable, control, seed=0)
    short, long = (trainer.time(0.3, 5, trajectories=256, horizon=n)["epoch"] for n in (256, 2304))
    return {"step": (long - short) / 2048}


def particle_step(count, channels):
    """Soft discs at one density, from the difference between two horizons."""
    box = np.sqrt(count / 0.4)
    x0 = np.random.default_rng(0).uniform(0, box, (count, 2))
    process = ld.models.Particles(lambda r: 10 * (1 - r) ** 2, x0, box, cutoff=1.0, dt=1e-3)
    observable, control = (
        process.pair_sum(lambda r: 1 - r, 1.0),
        ld.controls.MessagePotential(channels),
    )
    walkers = Walkers(
        process.make_dynamics(observable, "float64").steer(control, 0), Runtime(None, True), 0
    )
    walkers.populate(16)
    seconds = []
    for steps in (32, 32, 96):  # the first compiles
        start = time.perf_counter()
        walkers.run_for(steps * process.dt, steps, control.get_flat(), 0.1)
        seconds.append(time.perf_counter() - start)
    return {"step": (seconds[2] - seconds[1]) / (64 * 16)}


def _errors(result, exact):
    errors = np.abs(result.scgf - exact)
    return {"median": np.median(errors), "worst": errors.max()}


def transverse_sweep(neural):
    case, k = cases.transverse(), ld.k_grid(-1.15, 0.15, 0.05)
    start, first = time.perf_counter(), []
    clock = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: first.append(time.perf_counter() - start)
    )
    result = case.fit(k, ld.controls.NeuralPotential() if neural else None, callbacks=[clock])
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "compile": first[0], **_errors(result, case.exact(k))}


def device():
    """Where TensorFlow puts its work."""
    names = [
        tf.config.experimental.get_device_details(gpu).get("device_name", gpu.name)
        for gpu in tf.config.get_visible_devices("GPU")
    ]
    return {"name": ", ".join(names) or "CPU", "version": tf.__version__}


def ising(sites, k, rtol):
    case, start = cases.ising(sites), time.perf_counter()
    trainer = ld.LDSTOPTrainer(case.process, case.observable, ld.controls.LatticePotential(), 0)
    result = trainer.fit(k, verbose=0)
    refined = trainer.refine(result, rtol=rtol, verbose=0)
    return {
        "seconds": time.perf_counter() - start,
        "exact": case.scgf(k),
        "fit": result.scgf[0],
        "refined": refined.scgf[0],
        "error": refined.scgf_err[0],
    }

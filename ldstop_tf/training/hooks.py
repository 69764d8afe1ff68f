"""Calling the callbacks."""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import keras

from ldstop_tf.callbacks import Checkpoint, ProgressBar
from ldstop_tf.core.point import Point
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options

_STARTS_ANEW = (keras.callbacks.EarlyStopping, keras.callbacks.ReduceLROnPlateau)
_COUNTERS = ("wait", "best", "best_epoch", "best_weights", "stopped_epoch", "cooldown_counter")
_OWN_VERSIONS = {
    keras.callbacks.TensorBoard: "ld.callbacks.TensorBoard",
    keras.callbacks.ModelCheckpoint: "ld.callbacks.Checkpoint",
    keras.callbacks.BackupAndRestore: "ld.callbacks.Checkpoint",
    keras.callbacks.ProgbarLogger: "ld.callbacks.ProgressBar",
}
_RESULT_LOGS = ("k", "scgf", "scgf_err", "a", "a_err", "rate", "rate_err", "status")

K = float | tuple[float, ...]  # a tuple for a stack of observables


class Host(Protocol):
    """The trainer, as a sweep and its callbacks see it."""

    is_chief: bool
    stop_training: bool
    stop_sweep: bool
    refused_update: bool

    def train_step(self, k: float) -> Mapping[str, object]: ...
    def publish(self) -> object: ...


def listed(callbacks: object) -> list[keras.callbacks.Callback]:
    """From None, one callback or several."""
    if callbacks is None:
        return []
    return list(callbacks) if isinstance(callbacks, Sequence) else [callbacks]


class Hooks:
    """To Keras's callbacks the sweep is one training; to those that watch the loss, each k is."""

    def __init__(
        self, trainer: Host, callbacks: object, verbose: object, params: Mapping[str, object]
    ) -> None:
        given = listed(callbacks)
        for callback in given:
            if not isinstance(callback, keras.callbacks.Callback):
                raise TypeError(
                    f"callbacks must be Keras 3 or ld.callbacks objects, not {callback!r}."
                )
            for kind, own in _OWN_VERSIONS.items():
                if isinstance(callback, kind):
                    raise TypeError(f"Keras's {kind.__name__} cannot follow a sweep. Use {own}.")
        if not trainer.is_chief:  # every worker would write to the same file
            given = [each for each in given if not isinstance(each, keras.callbacks.CSVLogger)]
        options.one_of("verbose", verbose, ["auto", 0, 1, 2])
        if verbose != 0 and not any(isinstance(callback, ProgressBar) for callback in given):
            given.append(ProgressBar(2 if verbose == 2 else 1))
        # A checkpoint restores before others look, and saves before they change anything.
        self.callbacks = sorted(given, key=lambda callback: not isinstance(callback, Checkpoint))
        self._begun: list[keras.callbacks.Callback] = []
        self._by_round = False
        self.trainer = trainer
        for callback in self.callbacks:
            callback.set_model(trainer)
            callback.set_params(params)

    def _call(self, callbacks: Sequence[object], hook: str, *arguments: object) -> None:
        for callback in callbacks:
            if hasattr(callback, hook):
                getattr(callback, hook)(*arguments)

    def _watching(self, reported: bool) -> list[keras.callbacks.Callback]:
        return [
            callback
            for callback in self.callbacks
            if not (self._by_round and isinstance(callback, _STARTS_ANEW))
            and (
                reported
                or getattr(callback, "sees_unreported_steps", False)
                or isinstance(callback, keras.callbacks.LearningRateScheduler)
            )
        ]

    @property
    def _by_k(self) -> list[keras.callbacks.Callback]:
        return [callback for callback in self.callbacks if isinstance(callback, _STARTS_ANEW)]

    def sweep_begin(self) -> None:
        for callback in self.callbacks:
            callback.on_train_begin({})
            self._begun.append(callback)
            self._call([callback], "on_sweep_begin", {})

    def sweep_end(self) -> None:
        self._call(self._begun, "on_sweep_end", {})
        self._call([c for c in self._begun if c not in self._by_k], "on_train_end", {})

    def k_begin(self, k: K) -> None:
        self._call(self.callbacks, "on_k_begin", k, {"k": k})

    def k_end(self, point: Point, **vectors: object) -> None:
        """For a stack of observables, `vectors` replace the point's `k`, `a` and `a_err`."""
        logs = {name: getattr(point, name) for name in _RESULT_LOGS} | vectors
        self._call(self.callbacks, "on_k_end", logs["k"], logs)

    def epochs_begin(self) -> None:
        for callback in self._by_k:
            is_better = getattr(callback, "monitor_op", None)  # Keras chooses it at the first epoch
            callback.best = is_better and (math.inf if is_better(0.0, 1.0) else -math.inf)
            callback.on_train_begin({})

    def rounds_begin(self) -> None:
        """From now on, callbacks that watch the loss see only `round_end`, for all k together."""
        if any(getattr(callback, "restore_best_weights", False) for callback in self._by_k):
            raise InputError(
                "The concurrent schedule cannot go back to earlier weights. Leave "
                "`restore_best_weights` out, or use a plain list of k."
            )
        self._by_round = True
        self.epochs_begin()

    def round_end(self, round_: int, logs: Mapping[str, object]) -> None:
        self._call(self._by_k, "on_epoch_end", round_, logs)

    def epochs_end(self) -> None:
        self._call(self._by_k, "on_train_end", {})

    def epoch_begin(self, epoch: int, k: K, reported: bool) -> None:
        self._call(self._watching(reported), "on_epoch_begin", epoch, {"k": k})
        self._call(self._watching(reported), "on_train_batch_begin", 0, {"k": k})

    def epoch_end(self, epoch: int, logs: Mapping[str, object], reported: bool) -> None:
        self._call(self._watching(reported), "on_train_batch_end", 0, logs)
        self._call(self._watching(reported), "on_epoch_end", epoch, logs)

    def state(self) -> list[dict[str, object]]:
        """The counters of the callbacks that steer training."""
        return [
            {name: getattr(callback, name) for name in _COUNTERS if hasattr(callback, name)}
            for callback in self._by_k
        ]

    def restore(self, state: list[dict[str, object]]) -> None:
        for callback, counters in zip(self._by_k, state, strict=False):
            for name, value in counters.items():
                setattr(callback, name, value)

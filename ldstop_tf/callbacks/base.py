"""The base of callbacks that follow a sweep over k."""

from typing import Any

import keras

Logs = dict[str, Any]


class Callback(keras.callbacks.Callback):
    """A Keras callback with hooks for the sweep and for each k. Override those you need.

    The hooks run in this order:

        on_train_begin, on_sweep_begin
            on_k_begin
                on_epoch_begin, on_epoch_end
            on_k_end
        on_sweep_end, on_train_end      (also after Ctrl-C or an error)

    Epochs count from 0 at each k, and their logs hold `"k"`, `"loss"`, `"A"`, `"K"` and
    `"local_variance"`. After a resume the first epoch may be later than 0. In the concurrent
    schedule the epochs of different k alternate, so go by `logs["k"]`. For a stack of observables
    k is a tuple, `"a"` and `"a_err"` are arrays, and an epoch's `"A"` is the mean of k·A.

    `self.params` holds the run's settings and `self.trainer.result` the points finished so far.
    Set `self.trainer.stop_training` to end the current k, or `self.trainer.stop_sweep` to end the
    sweep. Write files only where `self.trainer.is_chief`.

    Attributes:
        sees_unreported_steps: Set it to True to get the epoch hooks also for the steps that the
            trainer puts in between the values of k asked for.
    """

    sees_unreported_steps = False

    @property
    def trainer(self) -> Any:
        """The `LDSTOPTrainer` that is running; the same object as `self.model`."""
        return self.model

    def on_sweep_begin(self, logs: Logs | None = None) -> None:
        """Called once, before the first k."""

    def on_k_begin(self, k: float, logs: Logs | None = None) -> None:
        """Called before the epochs of `k`, so not for a k already known to diverge."""

    def on_k_end(self, k: float, logs: Logs | None = None) -> None:
        """Called when `k` is finished.

        `logs` holds `"k"`, `"scgf"`, `"scgf_err"`, `"a"`, `"a_err"`, `"rate"`, `"rate_err"` and
        `"status"`.
        """

    def on_sweep_end(self, logs: Logs | None = None) -> None:
        """Called once, when the sweep is over or has been interrupted."""

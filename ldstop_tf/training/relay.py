"""Showing the scalar problems of a stack to the user's callbacks as one sweep."""

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import keras
import numpy as np

from ldstop_tf._io.atomic import atomic_write
from ldstop_tf._numerics.digest import digest
from ldstop_tf.callbacks import Checkpoint, TensorBoard
from ldstop_tf.errors import CheckpointError
from ldstop_tf.training.hooks import Hooks, Host, K

_K_FILE = "k.json"  # in each scalar problem's folder, whose name is only a digest


class RelayedHooks(Hooks):
    """The hooks of the scalar problem `direction`·A, which pass its epochs on to the `stack`'s.

    Args:
        is_reported: Whether this problem is a point of the result, and not only a means to one.
    """

    def __init__(
        self,
        trainer: Host,
        callbacks: object,
        verbose: object,
        params: Mapping[str, object],
        *,
        stack: Hooks,
        direction: np.ndarray,
        is_reported: bool,
    ) -> None:
        super().__init__(trainer, callbacks, verbose, params)
        self._stack = stack
        self._direction = direction
        self._is_reported = is_reported

    def _vector(self, k: object) -> tuple[float, ...]:
        return tuple((self._direction * np.asarray(k) + 0.0).tolist())

    @contextlib.contextmanager
    def _relaying(self) -> Iterator[Hooks]:
        """Callbacks set their flags on the stack's trainer, and the sweep reads this one's."""
        outer = self._stack.trainer
        outer.stop_training = self.trainer.stop_training
        yield self._stack
        self.trainer.stop_training = outer.stop_training
        self.trainer.stop_sweep = outer.stop_sweep

    def epochs_begin(self) -> None:
        if self._is_reported:
            with self._relaying() as stack:
                stack.epochs_begin()

    def epochs_end(self) -> None:
        if self._is_reported:
            with self._relaying() as stack:
                stack.epochs_end()

    def epoch_begin(self, epoch: int, k: K, reported: bool) -> None:
        super().epoch_begin(epoch, k, reported)
        with self._relaying() as stack:
            stack.epoch_begin(epoch, self._vector(k), reported and self._is_reported)

    def epoch_end(self, epoch: int, logs: Mapping[str, object], reported: bool) -> None:
        super().epoch_end(epoch, logs, reported)
        logs = {**logs, "k": self._vector(logs["k"])}
        with self._relaying() as stack:
            stack.epoch_end(epoch, logs, reported and self._is_reported)

    def state(self) -> list[dict[str, object]]:
        return self._stack.state() if self._is_reported else []

    def restore(self, state: list[dict[str, object]]) -> None:
        self._stack.restore(state)


class Recorders:
    """A stack's `Checkpoint` and `TensorBoard`, which give each scalar problem its own folder."""

    KINDS = (Checkpoint, TensorBoard)

    def __init__(self, callbacks: Sequence[keras.callbacks.Callback], is_chief: bool) -> None:
        self._checkpoints = [each for each in callbacks if isinstance(each, Checkpoint)]
        self._boards = [each for each in callbacks if isinstance(each, TensorBoard)]
        self._is_chief = is_chief
        self._donors = [_stored_problems(each.start_from) for each in self._checkpoints]

    def callbacks(
        self, direction: np.ndarray, k: float, is_reported: bool
    ) -> list[keras.callbacks.Callback]:
        """For the problem `direction`·A at `k`."""
        name = _folder_name(direction, k)
        found: list[keras.callbacks.Callback] = []

        for checkpoint, donors in zip(self._checkpoints, self._donors, strict=True):
            donor = _nearest(donors, name, direction * k) if k else None
            found.append(Checkpoint(checkpoint.directory / name, checkpoint.seconds, donor))

        label = ",".join(f"{x:g}" for x in direction * k)
        if is_reported:
            found += [TensorBoard(f"{board.log_dir}/{label}") for board in self._boards]
        return found

    def label(self, direction: np.ndarray, k: float) -> None:
        """Record the k of a finished problem, so that `start_from` can find the nearest."""
        for checkpoint in self._checkpoints if self._is_chief else ():
            path = checkpoint.directory / _folder_name(direction, k) / _K_FILE
            if path.parent.is_dir() and not path.exists():
                with atomic_write(path) as file:
                    file.write(json.dumps((direction * k).tolist()).encode())


def _folder_name(direction: np.ndarray, k: float) -> str:
    return f"k-{digest(direction, k)}"


def _stored_problems(directory: Path | None) -> dict[Path, np.ndarray]:
    """The k of each folder. It is empty where none was recorded, as by version 0.2."""
    if directory is None:
        return {}

    folders = sorted({path.parent for path in directory.glob("k-*/checkpoint-*")})
    if not folders:
        raise CheckpointError(
            f"start_from='{directory}' holds no checkpoint of a stack of observables. Check the "
            "path."
        )

    found = {folder: np.zeros(0) for folder in folders}
    for folder in folders:
        with contextlib.suppress(OSError, ValueError):
            found[folder] = np.array(json.loads((folder / _K_FILE).read_text()), float)
    return found


def _nearest(donors: Mapping[Path, np.ndarray], name: str, k: np.ndarray) -> Path | None:
    """The folder whose k is nearest, if that is a better start than k = 0."""
    distances = {
        folder: 0.0 if folder.name == name else float(np.linalg.norm(theirs - k))
        for folder, theirs in donors.items()
        if folder.name == name or theirs.shape == k.shape
    }
    nearest = min(distances, key=distances.__getitem__, default=None)
    return nearest if nearest and distances[nearest] < np.linalg.norm(k) else None

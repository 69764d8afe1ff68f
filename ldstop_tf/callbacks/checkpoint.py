"""Checkpoints: resuming a sweep, and starting one from another's weights."""

import json
import math
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from ldstop_tf._io.archive import read_archive, write_archive
from ldstop_tf._io.atomic import PathLike
from ldstop_tf._io.records import from_tree
from ldstop_tf.callbacks.base import Callback, Logs
from ldstop_tf.core.point import OK, Point
from ldstop_tf.errors import (
    CheckpointError,
    FormatError,
    NewerFormatError,
    StorageWarning,
    warn_at_caller,
)
from ldstop_tf.inputs import options
from ldstop_tf.results.merging import DETAILS, differences

_KIND, _VERSION = "checkpoint", 2
_FILE = re.compile(r"checkpoint-(\d+)\.ldstop")
_SETTINGS = (
    *("gradient", "optimizer", "epochs", "trajectories", "horizon", "average_last"),
    *("atol", "rtol", "dtype"),
)


class Checkpoint(Callback):
    """Saves the sweep as it goes. Running the same script again resumes it, to the same result.

    A longer or finer grid of k keeps the stored points, and starts each new one from the nearest.
    A directory that holds another problem, or other settings, is refused and left as it is.
    `refine` saves each finished k, in a folder of its own inside the directory.

    Args:
        directory: Where to keep the two newest checkpoints. Each is written atomically.
        seconds: The least time between saves within one k; each finished k is always saved.
        start_from: The checkpoint directory of a similar problem, such as the same model with
            another parameter, or a smaller lattice. Each k starts from its nearest weights. It is
            only read.
    """

    sees_unreported_steps = True

    def __init__(
        self, directory: PathLike, seconds: float = 60.0, start_from: PathLike | None = None
    ) -> None:
        super().__init__()
        self._root = self.directory = Path(directory).expanduser()
        self.seconds = options.positive("seconds", seconds, or_zero=True)
        self.start_from = None if start_from is None else Path(start_from).expanduser()

    def on_sweep_begin(self, logs: Logs | None = None) -> None:
        trainer, refining = self.trainer, self.params.get("refining")
        self.directory = self._root / f"refine-{refining}" if refining else self._root
        self._number = max(_files(self.directory), default=0)
        stored, self._good = _newest(self.directory)
        if stored is not None:
            self._require_same(stored["identity"])
            trainer.seed = self.params["seed"] = stored["identity"]["seed"]
            trainer.sweep.restore(stored["sweep"])
            trainer.publish()
        if self.start_from is not None and not refining:
            trainer.sweep.donors = self._donors(self.start_from)
        # The first epoch saves, so that a directory that cannot be written is found out early.
        self._saved_at = -math.inf

    def on_epoch_begin(self, epoch: int, logs: Logs | None = None) -> None:
        if time.monotonic() - self._saved_at >= self.seconds:
            self._save()

    def on_k_end(self, k: float, logs: Logs | None = None) -> None:
        self._save()

    def _identity(self) -> dict[str, object]:
        if self.params.get("refining"):
            return {
                **self.trainer.problem,
                **self.params["refine"],
                "optimizer": None,
                "seed": self.trainer.seed,
            }
        degree = self.params.get("degree")
        return {
            **self.trainer.problem,
            **{name: self.params[name] for name in _SETTINGS},
            "schedule": f"concurrent of degree {degree}" if degree else "sequential",
            "seed": self.trainer.seed,
            "sampled": self.params["sampled"],
            DETAILS: self.params[DETAILS],
        }

    def _require_same(self, stored: dict[str, Any]) -> None:
        own = json.loads(json.dumps(self._identity()))
        own, stored = ({"sampled": False, **each} for each in (own, stored))
        changed = differences([own, stored], [own.pop(DETAILS, None), stored.get(DETAILS)])
        if not self.trainer.seed_was_given:
            del own["seed"]
        if isinstance(own["optimizer"], dict) and isinstance(stored["optimizer"], dict):
            # Options that another Keras has added or dropped do not make it another problem.
            shared = own["optimizer"].keys() & stored["optimizer"].keys()
            if all(own["optimizer"][name] == stored["optimizer"][name] for name in shared):
                del own["optimizer"]
        differing = [
            name
            if name in ("process", "observable", "optimizer")
            else f"{name} ({stored.get(name)} there, {value} here)"
            for name, value in own.items()
            if name in changed
        ]
        if differing:
            raise CheckpointError(
                f"'{self.directory}' holds a sweep with another {', '.join(differing)}, and was "
                "left as it is. Use a new directory. To start from its weights, pass "
                f"Checkpoint(new_directory, start_from='{self.directory}')."
            )

    def _donors(self, directory: Path) -> list[Point]:
        stored = _newest(directory)[0]
        if stored is None:
            raise CheckpointError(f"start_from='{directory}' holds no checkpoint. Check the path.")
        theirs, ours = (
            problem["control"].partition(" #")[0]
            for problem in (stored["identity"], self.trainer.problem)
        )
        points = from_tree(list[Point], stored["sweep"]["points"])
        points = [point for point in points if point.status == OK and not point.control]
        if points and theirs.split()[0] == ours.split()[0] and (moved := self._resized(points)):
            return moved
        if theirs != ours:
            raise CheckpointError(
                f"The weights in '{directory}' are for the control {theirs}, not {ours}. Use the "
                "same control and size of system, or leave `start_from` out."
            )
        return points

    def _resized(self, points: list[Point]) -> list[Point]:
        """Those of a lattice of another size, with weights for this one; else none."""
        control, shape = self.trainer.control, points[0].walkers.shape[1:]
        is_other = shape != control.space.shape and len(shape) == len(control.space.shape)
        theirs = control.resized(shape) if is_other else None
        if theirs is None or len(theirs.get_flat()) != len(points[0].weights):
            return []
        before, moved, ratio = control.get_flat(), [], control.space.size / math.prod(shape)
        for point in points:
            theirs.set_flat(point.weights)
            control.take_over(theirs)
            start = {"weights": control.get_flat(), "stride": math.ceil(point.stride * ratio)}
            sizes = {"a": point.a * ratio, "a_spread": point.a_spread * ratio}
            moved.append(Point(point.k, reach=point.reach).replace(**start, **sizes))
        control.set_flat(before)
        return moved

    def _save(self) -> None:
        if not self.trainer.is_chief:
            return
        files = _files(self.directory)
        if max(files, default=0) > self._number:
            raise CheckpointError(
                f"Another running job writes checkpoints to '{self.directory}', which was left as "
                "it is. Give each job its own directory."
            )
        path = self.directory / f"checkpoint-{self._number + 1:08d}.ldstop"
        tree = {"identity": self._identity(), "sweep": self.trainer.sweep.state()}
        write_archive(path, _KIND, _VERSION, tree)
        # The one kept beside it is the last that was known to be whole.
        for old in [*files.values(), *self.directory.glob(".checkpoint-*.tmp")]:
            if old != self._good:
                with suppress(OSError):
                    old.unlink()
        self._good, self._number, self._saved_at = path, self._number + 1, time.monotonic()


def _files(directory: Path) -> dict[int, Path]:
    if directory.exists() and not directory.is_dir():
        raise CheckpointError(f"'{directory}' is a file. Give Checkpoint a directory.")
    matches = ((_FILE.fullmatch(path.name), path) for path in directory.glob("checkpoint-*"))
    return {int(match[1]): path for match, path in matches if match}


def _newest(directory: Path) -> tuple[Any, Path | None]:
    """The newest checkpoint that can be read, and its file."""
    damaged = []
    for _, path in sorted(_files(directory).items(), reverse=True):
        try:
            stored = read_archive(path, _KIND, _VERSION)
        except NewerFormatError:
            raise
        except FileNotFoundError:
            if path.is_symlink():
                raise
            return _newest(directory)  # a running sweep has just replaced it
        except FormatError:
            damaged.append(path.name)
            continue
        if damaged:
            warn_at_caller(
                f"The checkpoint {', '.join(damaged)} in '{directory}' is damaged, so the earlier "
                f"{path.name} is used.",
                StorageWarning,
            )
        return stored, path
    if damaged:
        raise CheckpointError(
            f"Every checkpoint in '{directory}' is damaged ({', '.join(damaged)}). Restore a copy, "
            "or use a new directory to start again."
        )
    return None, None

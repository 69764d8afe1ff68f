"""A TensorBoard event file.

Events are written directly: an eager `tf.summary` call costs as much as a whole fast epoch.
"""

import os
import posixpath
import struct
import textwrap
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import tensorflow as tf

_Event, _Summary = tf.compat.v1.Event, tf.compat.v1.Summary


class EventFile:
    """A new file of events in `directory`, which TensorBoard shows as one run."""

    def __init__(self, directory: str) -> None:
        self._directory = directory
        # TensorBoard reads a run's files in the order of their names.
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        name = f"events.out.tfevents.{seconds}.{nanoseconds:09}.{os.getpid()}"
        with self._explaining_errors():
            tf.io.gfile.makedirs(directory)
            self._writer = tf.io.TFRecordWriter(posixpath.join(directory, name))
        self._write(file_version="brain.Event:2")
        self.flush()

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        with np.errstate(over="ignore"):
            entries = [
                _Summary.Value(tag=tag, simple_value=float(np.float32(value)))
                for tag, value in values.items()
            ]
        self._write(step=step, summary=_Summary(value=entries))

    def image(self, tag: str, png: bytes, step: int) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = _Summary.Image(width=width, height=height, encoded_image_string=png)
        self._write(step=step, summary=_Summary(value=[_Summary.Value(tag=tag, image=image)]))

    def text(self, tag: str, text: str, step: int) -> None:
        # Indented, so that Markdown shows it as it is.
        block = textwrap.indent(text, "    ", lambda _: True).encode("utf-8", "backslashreplace")
        entry = _Summary.Value(tag=tag, tensor=tf.make_tensor_proto(block))
        entry.metadata.plugin_data.plugin_name = "text"
        self._write(step=step, summary=_Summary(value=[entry]))

    def flush(self) -> None:
        with self._explaining_errors():
            self._writer.flush()

    def close(self) -> None:
        with self._explaining_errors():
            self._writer.close()

    def _write(self, **content: object) -> None:
        with self._explaining_errors():
            self._writer.write(_Event(wall_time=time.time(), **content).SerializeToString())

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except tf.errors.OpError as error:
            raise OSError(
                f"Cannot write TensorBoard logs to '{self._directory}': {error.message}. Give a "
                "log_dir that you can write to, on a disk with free space."
            ) from error

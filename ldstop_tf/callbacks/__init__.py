"""Callbacks that follow a sweep. Keras's own work too."""

from ldstop_tf.callbacks.base import Callback
from ldstop_tf.callbacks.checkpoint import Checkpoint
from ldstop_tf.callbacks.progress import ProgressBar
from ldstop_tf.callbacks.tensorboard import TensorBoard

__all__ = ["Callback", "Checkpoint", "ProgressBar", "TensorBoard"]

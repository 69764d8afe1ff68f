"""Dynamical large deviations of Markov processes: SCGF, rate function and driven process.

Start with `LDSTOPTrainer(process, observable).fit(k)`.
"""

from ldstop_tf import callbacks, controls, errors, exact, gradients, models, schedules
from ldstop_tf.core.version import __version__
from ldstop_tf.inputs.classes import largest_class, largest_class_states
from ldstop_tf.inputs.lifting import per_state
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.black_box import BlackBox
from ldstop_tf.processes.diffusion import Diffusion
from ldstop_tf.processes.iid import IID
from ldstop_tf.processes.kernel_chain import KernelChain
from ldstop_tf.processes.lattice import LatticeProcess
from ldstop_tf.processes.listed import JumpProcess, MarkovChain
from ldstop_tf.processes.local import LocalChain, LocalJumpProcess, SpinFlips
from ldstop_tf.processes.observable import Observable
from ldstop_tf.results.driven import Driven
from ldstop_tf.results.estimate import Estimate
from ldstop_tf.results.result import Result
from ldstop_tf.schedules import k_grid
from ldstop_tf.training.trainer import LDSTOPTrainer

__all__ = [
    "IID",
    "BlackBox",
    "Diffusion",
    "Driven",
    "Estimate",
    "JumpProcess",
    "KernelChain",
    "LDSTOPTrainer",
    "LatticeProcess",
    "LocalChain",
    "LocalJumpProcess",
    "MarkovChain",
    "Observable",
    "Process",
    "Result",
    "SpinFlips",
    "__version__",
    "callbacks",
    "controls",
    "errors",
    "exact",
    "gradients",
    "k_grid",
    "largest_class",
    "largest_class_states",
    "models",
    "per_state",
    "schedules",
]

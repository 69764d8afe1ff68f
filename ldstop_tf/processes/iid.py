"""Independent, identically distributed variables."""

from typing import Any

from ldstop_tf._backend.distributions import parameter_fault, tfd
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.errors import InputError
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.iid_dynamics import IIDSimulator
from ldstop_tf.processes.observable import Observable


class IID(Process):
    """Independent draws from one law. With no observable, the sample mean is studied.

    Args:
        distribution: Any `tfp.distributions` object, with a scalar or vector event. A batch of
            laws counts as one vector law. A subclass may write `distribution(self)` instead.
    """

    distribution: Any

    def __init__(self, distribution: Any = None) -> None:
        law = self._given("distribution", distribution)
        if callable(law) and not isinstance(law, type | tfd.Distribution):
            law = law()
        if not isinstance(law, tfd.Distribution):
            raise TypeError(
                "IID takes a distribution from tfp.distributions, such as "
                f"tfd.Exponential(1.0), not {law!r}."
            )
        if fault := parameter_fault(law):
            raise InputError(f"{type(law).__name__} has a parameter out of range: {fault}")
        self.law = law
        if distribution is not None:
            self.distribution = law

    def simulator(self, observable: Observable | None, precision: str) -> Simulator:
        self._require_ready("law", observable or Observable(f=0.0))
        return IIDSimulator(self.law, observable, precision)

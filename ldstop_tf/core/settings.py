"""The options of one call to `fit`."""

from dataclasses import dataclass
from typing import Any, Self

from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options

MOST_TRAJECTORIES = 10**7


@dataclass(frozen=True)
class Settings:
    """What the user chose; None leaves the choice to the method. See `LDSTOPTrainer.fit`."""

    epochs: int | None = None
    trajectories: int | None = None
    horizon: float | None = None
    average_last: int | None = None
    atol: float | None = None
    rtol: float | None = None

    @classmethod
    def checked(cls, **given: Any) -> Self:
        """From the user's values, of which any may be None."""
        values: dict[str, Any] = {}
        for name, value in given.items():
            if value is not None and name in ("epochs", "trajectories", "average_last"):
                values[name] = options.count(name, value)
            elif value is not None:
                values[name] = options.positive(name, value, or_zero=name != "horizon")
        settings = cls(**values)
        options.within_limit(
            "`trajectories`", settings.trajectories or 0, "Use fewer.", MOST_TRAJECTORIES
        )
        if (settings.average_last or 0) > (settings.epochs or float("inf")):
            raise InputError(
                f"average_last={settings.average_last} is more than epochs={settings.epochs}. "
                "Average fewer epochs, or run more."
            )
        if settings.has_tolerance and not (settings.atol or settings.rtol):
            raise InputError(
                "atol and rtol cannot both be 0. Make one positive, or leave them out."
            )
        return settings

    @property
    def has_tolerance(self) -> bool:
        return self.atol is not None or self.rtol is not None

    def tolerance(self, scgf: float, default: float) -> float:
        """The error in λ that is aimed at."""
        if not self.has_tolerance:
            return default
        return (self.atol or 0.0) + (self.rtol or 0.0) * abs(scgf)

    def steps(self, step_time: float) -> int | None:
        """`horizon` as a number of steps."""
        if self.horizon is None:
            return None
        steps = self.horizon / step_time
        options.within_limit("The number of steps in `horizon`", steps, "Shorten it.")
        return max(1, round(steps))

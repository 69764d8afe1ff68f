"""The options of one call to `fit`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """What the user chose; None leaves the choice to the method. See `LDSTOPTrainer.fit`."""

    epochs: int | None = None
    trajectories: int | None = None
    horizon: float | None = None
    average_last: int | None = None
    atol: float | None = None
    rtol: float | None = None
    seconds: float | None = None

    @property
    def follows_paper(self) -> bool:
        """Whether any of the paper's settings is given."""
        return bool(self.epochs or self.trajectories or self.horizon or self.average_last)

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
        return None if self.horizon is None else max(1, round(self.horizon / step_time))

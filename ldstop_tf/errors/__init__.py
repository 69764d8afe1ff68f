"""The errors and warnings that the library raises."""

import inspect
import warnings


class InputError(ValueError):
    """A process, observable, control or option cannot be used as given."""


class ReducibleError(InputError):
    """Some states cannot reach the others, so there is no single long-time answer."""


class FunctionError(InputError):
    """One of your functions fails on tensors, or returns the wrong shape."""


class TimeStepError(InputError):
    """`dt` is too large for the drift."""


class SizeError(InputError):
    """The request needs more memory than the stated limit."""


class FormatError(ValueError):
    """A stored file is damaged, or of another kind."""


class NewerFormatError(FormatError):
    """A stored file comes from a later version of the library."""


class CheckpointError(ValueError):
    """A checkpoint directory belongs to another problem."""


class LDSTOPWarning(UserWarning):
    """Base class of the library's warnings."""


class InputWarning(LDSTOPWarning):
    """The input was usable after a small repair."""


class ConvergenceWarning(LDSTOPWarning):
    """Some points are `"unconverged"`."""


class DivergenceWarning(LDSTOPWarning):
    """Some points lie past the edge of the SCGF's domain."""


class CompilationWarning(LDSTOPWarning):
    """A function would not compile, so it runs more slowly."""


class StorageWarning(LDSTOPWarning):
    """A stored file was passed over, or written without an optional part."""


def warn_at_caller(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ldstop_tf."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

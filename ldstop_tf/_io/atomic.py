"""Writing a file so that a crash or a full disk leaves the earlier one whole."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]

_REMEDIES = {
    errno.ENOSPC: "Free some space, or choose a path on another disk.",
    errno.EDQUOT: "Free some of your quota, or choose a path on another disk.",
    errno.EFBIG: "Raise the limit on file size, or choose a path on another disk.",
    errno.EISDIR: "Give the name of a file.",
    errno.ENOTDIR: "Part of the path is a file: choose another directory.",
    errno.EEXIST: "Part of the path is a file: choose another directory.",
}


def write_error(path: PathLike, error: OSError) -> OSError:
    """`error` again, with the path, the cause and the remedy in its message."""
    remedy = _REMEDIES.get(error.errno or 0, "Choose a directory that you can write to.")
    message = f"Cannot write '{path}': {error.strerror or error}. {remedy}"
    return OSError(error.errno, message) if error.errno else OSError(message)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a binary file that replaces `path` only once it is complete and on disk.

    Missing parent directories are made. A process killed while writing leaves a hidden
    `.<name>.<random>.tmp` beside `path`, which is safe to delete.
    """
    target = Path(path).expanduser()
    try:
        if target.exists() and not target.is_file():
            # A pipe or a device must be written to, never replaced.
            with target.open("wb") as file:
                yield file
        else:
            with _replacing(target.resolve()) as file:
                yield file
    except OSError as error:
        raise write_error(path, error) from error


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{target.name[:48]}.{secrets.token_hex(6)}.tmp")
    try:
        with temporary.open("xb") as file:
            with suppress(OSError):
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException:
        with suppress(OSError):
            temporary.unlink()
        raise
    _sync_directory(target.parent)


def _sync_directory(directory: Path) -> None:
    # Windows and some network file systems cannot sync a directory; the file is in place anyway.
    with suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

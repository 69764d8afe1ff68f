"""The one container that results and checkpoints are stored in. It holds no pickle.

An archive is an uncompressed zip with two members. `data.bin` is the bytes of every array, end to
end. `manifest.json` gives the kind, the version, the SHA-256 of `data.bin`, and the tree, in which
each JSON object has one key that says what it stands for.
"""

import hashlib
import json
import math
import os
import struct
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from ldstop_tf._io.atomic import PathLike, atomic_write
from ldstop_tf.errors import FormatError, NewerFormatError

__all__ = ["Tree", "atomic_write", "read_archive", "write_archive"]

Tree = (
    float | str | bytes | np.ndarray | np.generic | Sequence["Tree"] | Mapping[str, "Tree"] | None
)

_FORMAT = "ldstop_tf"
_MANIFEST, _DATA = "manifest.json", "data.bin"
_PLAIN_DTYPE_KINDS = "biufcSU"
_CHUNK_BYTES = 1 << 24
_MOST_GROWTH = 50  # we never compress, but a user may have packed the members again


def write_archive(path: PathLike, kind: str, version: int, tree: object) -> None:
    """Store `tree` at `path`, completely or not at all.

    `tree` is nested dicts (with str keys) and lists of None, bool, int, float, str, bytes, and
    NumPy arrays and scalars. All come back bit for bit; a tuple comes back as a list.
    """
    buffers: list[np.ndarray] = []
    manifest = {"format": _FORMAT, "kind": kind, "version": version, "tree": _encode(tree, buffers)}
    digest = hashlib.sha256()
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        # A bare ZipInfo has a fixed date, so one tree always gives the same bytes.
        with archive.open(zipfile.ZipInfo(_DATA), "w", force_zip64=True) as data:
            for buffer in buffers:
                digest.update(buffer.data)
                data.write(buffer.data)
        manifest["sha256"] = digest.hexdigest()
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, allow_nan=False))


def read_archive(path: PathLike, kind: str, version: int) -> Any:
    """The tree stored at `path`.

    Raises `FormatError` if the file is damaged, is not a `kind`, or is newer than `version`.
    """
    with Path(path).expanduser().open("rb") as file:
        allowed = _MOST_GROWTH * os.fstat(file.fileno()).st_size + _CHUNK_BYTES
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(member.file_size for member in archive.infolist()) > allowed:
                    raise ValueError(f"it would unpack to over {_MOST_GROWTH} times its size")
                manifest = json.loads(archive.read(_MANIFEST))
                _check_header(manifest, path, kind, version)
                with archive.open(_DATA) as stream:
                    data = _DataReader(stream, archive.getinfo(_DATA).file_size)
                    tree = _decode(manifest["tree"], data)
            if data.digest.hexdigest() != manifest["sha256"]:
                raise ValueError("the checksum does not match")
        except (FormatError, MemoryError):
            raise
        except Exception as error:  # zipfile has a different exception for each damaged field
            raise FormatError(
                f"Cannot read '{path}': it is damaged, cut short, or not an ldstop_tf {kind} "
                f"({error}). Check the path, or use another copy of the file."
            ) from error
    return tree


def _check_header(manifest: dict[str, Any], path: PathLike, kind: str, version: int) -> None:
    if manifest["format"] != _FORMAT:
        raise ValueError("another program wrote it")
    if manifest["kind"] != kind:
        raise FormatError(
            f"'{path}' holds an ldstop_tf {manifest['kind']}, not a {kind}. Check the path."
        )
    if manifest["version"] > version:
        raise NewerFormatError(
            f"'{path}' is a {kind} of format version {manifest['version']}, and this ldstop_tf "
            f"reads up to version {version}. Upgrade ldstop_tf."
        )


def _encode(node: object, buffers: list[np.ndarray]) -> Tree:
    # NumPy comes first: its float64 and str_ are subclasses of float and str.
    if isinstance(node, np.ndarray | np.generic):
        array = np.asarray(node)
        if array.dtype.kind not in _PLAIN_DTYPE_KINDS:
            raise TypeError(f"Cannot store an array of {array.dtype}. Use numbers or strings.")
        buffers.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
        tag = "array" if isinstance(node, np.ndarray) else "scalar"
        return {tag: [array.dtype.str, array.shape]}
    if isinstance(node, float) and not math.isfinite(node):
        return {"float": struct.pack(">d", node).hex()}
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if isinstance(node, bytes):
        buffers.append(np.frombuffer(node, np.uint8))
        return {"bytes": len(node)}
    if isinstance(node, list | tuple):
        return [_encode(item, buffers) for item in node]
    if isinstance(node, dict):
        for key in node:
            if not isinstance(key, str):
                raise TypeError(f"Cannot store a dict with the key {key!r}. Use str keys.")
        return {"dict": {key: _encode(value, buffers) for key, value in node.items()}}
    raise TypeError(
        f"Cannot store a {type(node).__name__}. Use dicts, lists, numbers, strings, bytes or "
        "NumPy arrays."
    )


class _DataReader:
    """Hands out the arrays in the order they were written, with no second copy in memory."""

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self._stream = stream
        self._remaining = size
        self.digest = hashlib.sha256()

    def take(self, dtype: np.dtype, shape: list[int]) -> np.ndarray:
        size = dtype.itemsize * math.prod(shape)
        if dtype.kind not in _PLAIN_DTYPE_KINDS or not 0 <= size <= self._remaining:
            raise ValueError("the manifest does not describe the data")
        self._remaining -= size
        array = np.empty(shape, dtype)
        target = array.reshape(-1).view(np.uint8).data
        for start in range(0, size, _CHUNK_BYTES):
            stop = min(start + _CHUNK_BYTES, size)
            target[start:stop] = self._stream.read(stop - start)
        self.digest.update(target)
        return array


def _decode(node: Any, data: _DataReader) -> Tree:
    if isinstance(node, list):
        return [_decode(item, data) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag == "dict":
        return {key: _decode(value, data) for key, value in content.items()}
    if tag == "float":
        return struct.unpack(">d", bytes.fromhex(content))[0]
    if tag == "bytes":
        return data.take(np.dtype(np.uint8), [content]).tobytes()
    if tag in ("array", "scalar"):
        array = data.take(np.dtype(content[0]), content[1])
        return array if tag == "array" else array[()]
    raise ValueError(f"unknown entry {tag!r}")

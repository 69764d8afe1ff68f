import errno
import os
import stat
import struct
import threading
import zipfile

import numpy as np
import pytest

from ldstop_tf._io.archive import atomic_write, read_archive, write_archive
from ldstop_tf.errors import FormatError

NAN_WITH_PAYLOAD = struct.unpack(">d", bytes.fromhex("fff8000000000123"))[0]
TREE = {
    "plain": [None, True, 3, -(2**70), 0.1, -0.0, 5e-324, "λ\n\ud800", b"", b"\x00\xff"],
    "not finite": [float("inf"), -float("inf"), NAN_WITH_PAYLOAD],
    "dict": {"array": {"float": "a key may look like a tag"}, "": {}},
    "scalars": [np.float64(0.1), np.float32(0.1), np.int32(3), np.bool_(True), np.str_("")],
    "arrays": [
        np.arange(24.0).reshape(2, 3, 4).T[::2],
        np.zeros((0, 3), np.int32),
        np.array(2.5),
        np.array(["ok", "diverged"]),
        np.array([1, 2], ">i8"),
        np.array([True, False]),
    ],
}


def assert_identical(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, dict):
        assert_identical(list(found), list(expected))
        assert_identical(list(found.values()), list(expected.values()))
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_identical(*pair)
    elif isinstance(expected, np.ndarray | np.generic | float):
        found, expected = np.asarray(found), np.asarray(expected)
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        assert found.tobytes() == expected.tobytes()
    else:
        assert found == expected


@pytest.fixture
def stored(tmp_path):
    path = tmp_path / "new" / "folder" / "stored"
    write_archive(path, "thing", 2, TREE)
    return path


def test_every_value_comes_back_bit_for_bit(stored):
    tree = read_archive(stored, "thing", 2)
    assert_identical(tree, TREE)
    assert tree["arrays"][0].flags.writeable
    assert os.listdir(stored.parent) == ["stored"]


def test_an_array_larger_than_one_read(tmp_path):
    array = np.arange(2_500_000.0)
    write_archive(tmp_path / "large", "thing", 1, array)
    assert_identical(read_archive(tmp_path / "large", "thing", 1), array)


def test_earlier_versions_load_and_later_ones_do_not(stored):
    read_archive(stored, "thing", 3)
    with pytest.raises(FormatError, match="version 2.*Upgrade"):
        read_archive(stored, "thing", 1)


def test_another_kind_is_refused_by_name(stored):
    with pytest.raises(FormatError, match="thing, not a result"):
        read_archive(stored, "result", 2)


def test_a_file_cut_short_is_refused(stored):
    content = stored.read_bytes()
    for size in range(0, len(content), 7):
        stored.write_bytes(content[:size])
        with pytest.raises(FormatError, match="stored"):
            read_archive(stored, "thing", 2)


def test_a_damaged_byte_is_refused_or_harmless(stored):
    content = stored.read_bytes()
    for place in range(len(content)):
        damaged = bytearray(content)
        damaged[place] ^= 1 << place % 8
        stored.write_bytes(damaged)
        try:
            tree = read_archive(stored, "thing", 2)
        except FormatError:
            continue
        assert_identical(tree, TREE)


def test_foreign_files_are_refused(tmp_path):
    np.savez(tmp_path / "arrays.npz", x=np.ones(3))
    (tmp_path / "table.csv").write_text("k,scgf\n")
    with zipfile.ZipFile(tmp_path / "other.zip", "w") as other:
        other.writestr("manifest.json", "[]")
    for path in tmp_path.iterdir():
        with pytest.raises(FormatError, match="not an ldstop_tf thing"):
            read_archive(path, "thing", 1)
    with pytest.raises(FileNotFoundError):
        read_archive(tmp_path / "missing", "thing", 1)


@pytest.mark.parametrize("tree", [{1: 2}, object(), np.array([None]), {"a": {1, 2}}])
def test_what_would_need_pickle_is_refused(stored, tree):
    with pytest.raises(TypeError, match="Cannot store"):
        write_archive(stored, "thing", 2, tree)
    assert_identical(read_archive(stored, "thing", 2), TREE)


@pytest.mark.parametrize(
    ("call", "code", "remedy"),
    [("fsync", errno.ENOSPC, "Free some space"), ("replace", errno.EROFS, "can write to")],
)
def test_a_failed_write_explains_itself_and_harms_nothing(stored, monkeypatch, call, code, remedy):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, call, fail)
    with pytest.raises(OSError, match=f"stored.*{os.strerror(code)}.*{remedy}") as caught:
        write_archive(stored, "thing", 2, [1])
    assert caught.value.errno == code
    assert os.listdir(stored.parent) == ["stored"]
    assert_identical(read_archive(stored, "thing", 2), TREE)


def test_a_directory_or_a_file_in_the_way(stored):
    with pytest.raises(OSError, match="name of a file"):
        write_archive(stored.parent, "thing", 1, [])
    with pytest.raises(OSError, match="Part of the path is a file"):
        write_archive(stored / "below", "thing", 1, [])


def test_an_interrupted_write_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "file") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert os.listdir(tmp_path) == []


def test_links_and_permissions_survive(stored, tmp_path):
    stored.chmod(0o640)
    link = tmp_path / "link"
    link.symlink_to(stored)
    write_archive(link, "thing", 1, [1])
    assert link.is_symlink()
    assert read_archive(stored, "thing", 1) == [1]
    assert stat.S_IMODE(stored.stat().st_mode) == 0o640


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    with atomic_write(pipe) as file:
        file.write(b"text")
    reader.join(600)  # only a hang takes this long
    assert received == [b"text"]
    assert pipe.is_fifo()


def test_many_small_arrays_share_one_member(tmp_path):
    tree = [np.full(20, float(i)) for i in range(1000)]
    write_archive(tmp_path / "many", "thing", 1, tree)
    with zipfile.ZipFile(tmp_path / "many") as archive:
        assert sorted(archive.namelist()) == ["data.bin", "manifest.json"]
        assert archive.read("data.bin") == np.concatenate(tree).tobytes()

"""The core stays small, and its records survive a checkpoint."""

import importlib
import pkgutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import ldstop_tf as ld
from ldstop_tf._io.archive import read_archive, write_archive
from ldstop_tf._io.records import from_tree, to_tree
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.methods import Memory
from ldstop_tf.core.point import Point
from ldstop_tf.core.space import Space
from ldstop_tf.processes.choices import jump_move


def test_no_protocol_has_more_than_seven_members():
    sizes = {}
    for module in pkgutil.walk_packages(ld.__path__, "ldstop_tf."):
        for kind in vars(importlib.import_module(module.name)).values():
            if (
                isinstance(kind, type)
                and kind.__module__ == module.name
                and getattr(kind, "_is_protocol", False)
            ):
                members = {*vars(kind), *vars(kind).get("__annotations__", ())}
                sizes[kind.__name__] = sum(not name.startswith("_") for name in members)
    assert {"Dynamics", "Controlled", "Steering", "Mean", "Method"} <= sizes.keys()
    assert max(sizes.values()) <= 7, sizes


def test_no_module_lies_loose_at_the_top():
    assert [path.name for path in Path(ld.__path__[0]).glob("*.py")] == ["__init__.py"]


@pytest.mark.parametrize("fault", Fault)
def test_a_fault_is_known_by_its_reason(fault):
    assert Point(1.0).doubted(fault, 0.5, 2e-7).faults == [fault]
    assert fault.remedy or fault is Fault.INFINITE


def test_a_later_verdict_never_overwrites_a_fault():
    point = Point(1.0).doubted(Fault.NOT_MIXED).doubted(None).doubted(Fault.UNSETTLED)
    assert (point.status, point.faults) == ("unconverged", [Fault.NOT_MIXED, Fault.UNSETTLED])
    assert point.cleared([Fault.NOT_MIXED]).reason == Fault.UNSETTLED.reason()
    assert point.cleared(list(Fault)).status == "ok"


@dataclass
class Mine(Memory):
    best: Point | None = None
    later: list[int] = field(default_factory=lambda: [7])


class Outer(NamedTuple):
    memories: list[Memory]


def test_records_come_back_typed_and_take_defaults_for_what_a_file_lacks(tmp_path):
    tree = to_tree(Outer([Mine([1.5], best=Point(2.0, weights=np.arange(3.0))), Mine()]))
    del tree["memories"][0]["later"]
    write_archive(tmp_path / "file", "test", 1, tree)
    first, second = from_tree(
        Outer, read_archive(tmp_path / "file", "test", 1), {Memory: Mine}
    ).memories
    assert (first.losses, first.later, list(first.best.weights), second) == (
        [1.5],
        [7],
        [0, 1, 2],
        Mine(),
    )


def test_waits_are_refused_in_a_space_of_whole_steps():
    one = np.ones(1)
    with pytest.raises(ld.errors.InputError, match="continuous_time=True"):
        jump_move(Space("local", (1,)), one, one, one, (one, one), (one, one), one / 2)

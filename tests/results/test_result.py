import csv
import sys
from dataclasses import fields
from fractions import Fraction
from math import nan
from types import SimpleNamespace

import numpy as np
import pytest
from made_up_points import made_up_point, made_up_result

from ldstop_tf._io.archive import read_archive, write_archive
from ldstop_tf.core.point import Point
from ldstop_tf.errors import FormatError, InputError
from ldstop_tf.results.result import Result


def test_arrays_are_sorted_by_k():
    result = made_up_result([0.5, 1.5, -1, 0])
    assert len(result) == 4
    assert result.k.tolist() == [-1, 0, 0.5, 1.5]
    assert result.status.tolist() == ["ok", "ok", "ok", "diverged"]
    np.testing.assert_allclose(result.a, [0.5, 1, 2, nan])
    assert np.isnan(result.scgf_lower).all()
    assert result.reasons[0] == "" and "edge" in result.reasons[3]
    assert result.history[0.5]["loss"].shape == (30,)


def test_a_repeated_k_is_refused():
    with pytest.raises(InputError, match="merge"):
        made_up_result([0.5, 0.5])


def test_an_empty_result_prints_and_saves(tmp_path):
    Result([]).save(tmp_path / "empty")
    result = Result.load(tmp_path / "empty")
    assert len(result) == 0
    assert "no points" in str(result) and "no points" in result._repr_html_()
    with pytest.raises(InputError, match="no points"):
        result.point(0)


def test_point_allows_for_rounding_and_names_the_nearest():
    result = made_up_result([0.1, 0.3], origin=made_up_point(0))
    assert result.point(0.1 + 0.2).k == result.point(np.float32(0.3)).k == 0.3
    assert result.point(1e-17) is result.origin
    with pytest.raises(InputError, match="nearest is k = 0.3"):
        result.point(0.29)
    with pytest.raises(InputError):
        result.point(nan)


def test_driven_says_why_there_is_none():
    result = made_up_result([0.5, 1.5])
    with pytest.raises(InputError, match="diverged"):
        result.driven(1.5)
    with pytest.raises(InputError, match="not the process"):
        result.driven(0.5)


def test_save_and_load_keep_every_field(tmp_path):
    rng = np.random.default_rng(0)
    numbers = {field.name: rng.normal() for field in fields(Point) if field.type is float}
    point = Point(
        **numbers,
        status="unconverged",
        reason="Run longer.",
        weights=rng.normal(size=5),
        tangent=rng.normal(size=4),
        walkers=np.arange(6, dtype=np.int32).reshape(3, 2),
        stride=7,
        history={"loss": rng.normal(size=3), "mine": np.array([nan, 1, 2])},
    )
    states = ["a", 1, 2.5, True, (1, ("b", np.int64(2))), np.str_("c"), Fraction(1, 2)]
    settings, problem = {"k": [0.5], "epochs": None}, {"process": {"size": 3}}
    Result(
        [point], origin=made_up_point(0), settings=settings, problem=problem, states=states
    ).save(str(tmp_path / "sweep.v1"))

    loaded = Result.load(tmp_path / "sweep.v1")
    np.testing.assert_equal(vars(loaded.points[0]), vars(point))
    np.testing.assert_equal(vars(loaded.origin), vars(made_up_point(0)))
    assert (loaded.settings, loaded.problem, loaded.program) == (settings, problem, None)
    assert repr(loaded.states) == repr(["a", 1, 2.5, True, (1, ("b", 2)), "c", "1/2"])


def test_numbered_states_take_no_room(tmp_path):
    made_up_result([0.5], states=range(10**6)).save(tmp_path / "result")
    assert (tmp_path / "result").stat().st_size < 10_000
    assert Result.load(tmp_path / "result").states == range(10**6)


@pytest.mark.parametrize("content", [b"graph", None])
def test_the_program_is_stored_where_it_can_be(tmp_path, content):
    made_up_result([0.5], program=SimpleNamespace(to_bytes=lambda: content)).save(tmp_path / "r")
    assert read_archive(tmp_path / "r", "result", 2)["program"] == content


def test_a_loaded_result_hands_its_program_to_the_driven_process(tmp_path, monkeypatch):
    stubs = {
        "program": SimpleNamespace(Program=SimpleNamespace(from_bytes=bytes.decode)),
        "driven": SimpleNamespace(
            Driven=lambda program, point, states, *_: (program, point.k, states)
        ),
    }
    for name, stub in stubs.items():
        monkeypatch.setitem(sys.modules, f"ldstop_tf.results.{name}", stub)
    program = SimpleNamespace(to_bytes=lambda: b"graph")
    made_up_result([0.5], program=program, states=["a"]).save(tmp_path / "result")
    assert Result.load(tmp_path / "result").driven(0.5) == ("graph", 0.5, ["a"])


def test_an_incomplete_file_is_refused(tmp_path):
    write_archive(tmp_path / "result", "result", 1, {"points": []})
    with pytest.raises(FormatError, match="not a complete result"):
        Result.load(tmp_path / "result")


def test_csv_and_dataframe_hold_every_digit(tmp_path):
    result = made_up_result([-1 / 3, 0.5, 1.5], error=1e-3)
    result.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    frame = result.to_dataframe()
    assert list(frame.columns) == list(rows[0])
    for name in ("k", "scgf", "scgf_err", "a", "rate", "scgf_lower"):
        np.testing.assert_array_equal([float(row[name]) for row in rows], getattr(result, name))
        np.testing.assert_array_equal(frame[name], getattr(result, name))
    assert rows[2]["status"] == "diverged"


def test_dataframe_without_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        made_up_result([0.5]).to_dataframe()


def test_merge_joins_the_two_sides():
    left = made_up_result([-1, 0], 1e-2, problem={"shape": (2, 3)}, settings={"seed": 1})
    right = made_up_result([0, 0.5], 1e-3, problem={"shape": [2, 3]}, settings={"seed": 2})
    merged = Result.merge(left, right)
    assert merged.k.tolist() == merged.settings["k"] == [-1, 0, 0.5]
    assert merged.scgf_err.tolist() == [1e-2, 1e-3, 1e-3]
    assert merged.origin is right.origin
    assert merged.settings["merged_from"] == [{"seed": 1}, {"seed": 2}]


@pytest.mark.parametrize(
    ("better", "worse"),
    [
        ({"error": 0.1}, {"status": "unconverged"}),
        ({"status": "unconverged"}, {"status": "diverged"}),
        ({"error": 1e-3, "bound": 0.3, "gap": 0.05}, {"error": 1e-5}),
        ({"error": 1e-3, "gap": 1e-4}, {"error": 1e-5, "gap": 0.05}),
        ({"error": 1e-3}, {"scgf_err": nan}),
    ],
)
def test_merge_keeps_the_better_point(better, worse):
    kept = Result([made_up_point(0.3, **better)])
    dropped = Result([made_up_point(0.1 + 0.2, **worse)])
    for merged in (Result.merge(kept, dropped), Result.merge(dropped, kept)):
        assert len(merged) == 1 and merged.points[0] is kept.points[0]


def test_merge_refuses_other_problems_and_other_things():
    one = made_up_result([0.1], problem={"process": "x", "observable": "f"})
    other = made_up_result([0.2], problem={"process": "x", "observable": "g"})
    with pytest.raises(InputError, match="differ in observable"):
        Result.merge(one, other)
    with pytest.raises(TypeError, match=r"merge\(\*results\)"):
        Result.merge([one, other])

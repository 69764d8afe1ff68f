import csv
from math import inf, nan

import pytest
from made_up_points import made_up_point, made_up_result

from ldstop_tf.errors import InputError
from ldstop_tf.results.digits import with_error
from ldstop_tf.results.occupation import Occupation
from ldstop_tf.results.result import Result


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.0067, "1.2346(67)"),
        (-1.23456, 0.00999, "-1.235(10)"),
        (12.34, 2.5, "12.3(2.5)"),
        (1234.5, 25, "1234(25)"),
        (12345.0, 250, "1.234(25)e+04"),
        (1.2345e-7, 2e-10, "1.2345(20)e-07"),
        (-1e-9, 0.012, "0.000(12)"),
        (0.0, 3e-12, "0.0(3.0)e-12"),
        (1 / 3, 1e-15, "0.3333333333"),
        (-0.0, 0.0, "0"),
        (1 / 3, nan, "0.333333"),
        (inf, 1.0, "inf"),
    ],
)
def test_digits_match_the_error(value, error, text):
    assert with_error(value, error) == text


def header(result):
    return str(result).splitlines()[1].split()


def test_only_the_columns_that_apply_are_shown():
    estimates = ["k", "scgf", "a", "rate"]
    listed = made_up_point(0.5, scgf_lower=0.6, scgf_upper=0.7)
    refined = made_up_point(0.5, bound=0.6, bound_err=0.01, gap=0.09, ess=412.3)
    assert header(made_up_result([0.5])) == [*estimates, "local", "variance", "status"]
    assert header(Result([listed])) == [*estimates, "bracket", "width", "status"]
    assert header(Result([refined])) == [*estimates, "bound", "gap", "ess", "status"]
    assert header(made_up_result([2])) == ["k", "status"]


def test_each_reason_is_one_footnote():
    text = str(made_up_result([0.5, 1.5, 2.5], error=1e-3))
    assert "3 values of k (2 diverged)" in text
    assert text.count("diverged [1]") == 2
    assert text.count("The edge of the domain") == 1
    assert "nan" not in text and text.isascii()


def test_occupation_shows_the_most_probable_states_and_stores_all():
    occupation = Occupation(range(30), [index / 435 for index in range(30)])
    lines = str(occupation).splitlines()
    assert lines[2].split() == ["29", "0.06667"]
    assert lines[-1].startswith("and 10 more")
    assert occupation.to_dataframe()["state"].tolist() == list(range(30))
    with pytest.raises(InputError, match="one probability for each state"):
        Occupation(["a"], [0.5, 0.5])


def test_labels_stay_text_in_csv(tmp_path):
    states = ["=1+1", "+x", "-x", "@x", " =x", "a,b\n", "é", -1, (0, 1)]
    Occupation(states, [1 / 9] * 9).to_csv(tmp_path / "states.csv")
    with open(tmp_path / "states.csv", newline="", encoding="utf-8") as file:
        cells = [row["state"] for row in csv.DictReader(file)]
    assert cells == ["'=1+1", "'+x", "'-x", "'@x", "' =x", "a,b\n", "é", "-1", "(0, 1)"]


def test_labels_and_reasons_stay_text_in_notebooks():
    label = "<b>$x$"
    for shown in (Occupation([label], [1]), Result([made_up_point(0.5, reason=label)])):
        assert "&lt;b&gt;<span>$</span>x<span>$</span>" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()

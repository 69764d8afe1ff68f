import io
from contextlib import redirect_stdout

import pytest
from fake_sweep import run_sweep
from made_up_points import made_up_point

from ldstop_tf.callbacks import line
from ldstop_tf.callbacks.progress import ProgressBar
from ldstop_tf.errors import InputError

POINTS = [made_up_point(k, error=1e-3) for k in (0, 0.5, 1.5)]


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def output(stream, verbose=1, points=POINTS, **options):
    with redirect_stdout(stream):
        run_sweep(ProgressBar(verbose), points, **options)
    return stream.getvalue()


@pytest.mark.parametrize(("stream", "verbose"), [(io.StringIO, 1), (Terminal, 2)])
def test_a_log_gets_one_line_for_each_k(stream, verbose):
    text = output(stream(), verbose)
    assert "\r" not in text
    _, second, third = text.splitlines()
    assert second.startswith("2/3") and "k=0.5" in second and "scgf=0.69" in second
    assert "diverged" in third and "nan" not in third


@pytest.mark.parametrize("stream", [Terminal, Notebook])
def test_a_screen_gets_one_line_rewritten(stream, monkeypatch):
    monkeypatch.setattr(line, "_SECONDS_BETWEEN_REDRAWS", 0)
    text = output(stream())
    assert text.count("\n") == 1 and text.endswith("\n")
    assert "k=0.5  epoch 30  scgf=0.69" in text
    last = text.split("\r")[-1]
    assert last.startswith("3/3 [================]") and "done, 1 diverged" in last


def test_fast_epochs_do_not_flood_the_screen():
    assert output(Terminal(), points=[made_up_point(0.5, epochs=2000)]).count("\r") < 100


def test_the_line_fits_a_narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "30")
    assert max(map(len, output(Terminal()).rstrip("\n").split("\r"))) < 30


def test_restored_points_count_as_done():
    text = output(io.StringIO(), points=POINTS[1:], restored=POINTS[:1], first_epoch=10)
    assert text.startswith("2/3")


def test_an_early_end_is_not_called_done():
    assert "stopped" in output(Terminal(), k=[0, 0.5, 1.5, 2.5]).split("\r")[-1]


def test_silence():
    assert output(Terminal(), verbose=0) == output(Terminal(), is_chief=False) == ""


def test_an_unknown_level_is_refused():
    with pytest.raises(InputError, match="verbose"):
        ProgressBar("loud")

"""Each example runs at a small size, and leaves its pictures."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"

pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run_example(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments), "--output", str(tmp_path)])
        return runpy.run_path(str(EXAMPLES / name), run_name="__main__")

    return run_example


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_example(name, run, tmp_path, capsys):
    run(name, "--quick")
    assert " ok" in capsys.readouterr().out
    assert list(tmp_path.rglob("*.png"))


def test_real_network_on_the_dolphins(run, data_dir, tmp_path):
    run("real_network.py", data_dir / "out.dolphins")
    table = np.loadtxt(tmp_path / "real_network.csv", delimiter=",", skiprows=1, usecols=(0, 1))
    found = np.interp([-0.5, -0.1, 0.1, 0.5], *table.T)
    np.testing.assert_allclose(found, [-1.5437572243, -0.5810729521, 0.7543659470, 4.3690839632])


def test_real_network_keeps_the_largest_part(run, tmp_path):
    (tmp_path / "edges").write_text("# a triangle and a pair\na,b\nb c 2.5\n\nc\ta\nx y\n")
    result = run("real_network.py", tmp_path / "edges", "--quick")["result"]
    np.testing.assert_allclose(result.scgf, 2 * result.k, atol=1e-12)


@pytest.mark.parametrize(("text", "message"), [("", "no edges"), ("a b\nc\n", "line 2")])
def test_real_network_names_a_bad_file(run, tmp_path, capsys, text, message):
    (tmp_path / "edges").write_text(text)
    with pytest.raises(SystemExit):
        run("real_network.py", tmp_path / "edges")
    assert message in capsys.readouterr().err

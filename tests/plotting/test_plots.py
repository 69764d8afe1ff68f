import math
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from made_up_points import exact_scgf, made_up_point, made_up_result
from matplotlib import pyplot
from matplotlib.colors import to_rgba

import ldstop_tf as ld
from ldstop_tf.errors import InputError
from ldstop_tf.results.occupation import Occupation
from ldstop_tf.results.result import Result

K = np.linspace(-1, 0.5, 7)


@pytest.fixture(autouse=True)
def headless():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.slow
def test_importing_results_does_not_need_matplotlib():
    code = (
        "import sys; sys.modules['matplotlib'] = None;"
        "import ldstop_tf.results.result, ldstop_tf.results.occupation"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_points_and_error_bars():
    result = made_up_result(K, error=0.01)
    scgf_axes, rate_axes = result.plot().axes
    np.testing.assert_array_equal(scgf_axes.lines[0].get_data(), [result.k, result.scgf])
    np.testing.assert_array_equal(rate_axes.lines[0].get_data(), [result.a, result.rate])
    bars = np.array(scgf_axes.collections[0].get_segments())
    np.testing.assert_allclose(bars[:, 1, 1] - bars[:, 0, 1], 0.02)


@pytest.mark.parametrize(
    ("exact", "tolerance"),
    [
        (lambda k: -math.log(1 - k), 1e-6),
        (lambda ks: [exact_scgf(k) for k in ks], 1e-6),
        (exact_scgf(K), 1e-2),
    ],
    ids=["function of a number", "function of an array", "array"],
)
def test_exact_curves_and_insets(exact, tolerance):
    result = Result([made_up_point(k, scgf=1.001 * exact_scgf(k)) for k in K])
    scgf_axes, rate_axes = result.plot(exact).axes
    k, scgf = scgf_axes.lines[-1].get_data()
    a, rate = rate_axes.lines[-1].get_data()
    np.testing.assert_allclose(scgf, exact_scgf(k), atol=tolerance)
    np.testing.assert_allclose(rate, a - 1 - np.log(a), atol=tolerance)
    errors = scgf_axes.child_axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(errors, np.where(K == 0, np.nan, 1e-3))


def test_unconverged_points_are_ringed_and_diverged_ones_shaded():
    points = [made_up_point(0.5), made_up_point(0.9, status="unconverged"), made_up_point(1.1)]
    figure = Result(points).plot(lambda k: -math.log(1 - k))
    assert legend(figure) == ["LDSTOP", "unconverged", "diverged", "exact"]
    (shade,) = figure.axes[0].patches
    assert shade.sticky_edges.x == pytest.approx([1.0, 1.2])


@pytest.mark.parametrize("k", [[0], [0.5], [2], [0.5, 2], [1.5, 2]])
def test_very_small_results(tmp_path, k):
    made_up_result(k).plot(exact_scgf, path=tmp_path / "plot.png")
    made_up_result(k).plot([0.5] * len(k))


def test_comparisons_keep_their_labels_as_text(tmp_path):
    others = {"_a": made_up_result(K[::2], 0.1), r"$\nonsense$": made_up_result(K + 1e-17, 0.1)}
    figure = made_up_result(K).plot(exact_scgf, label="mine", compare=others, path=tmp_path / "p")
    assert legend(figure) == ["mine", "_a", r"\$\nonsense\$", "exact"]
    assert len(figure.axes[1].child_axes[0].lines) == 3


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF")])
def test_saving_leaves_no_figure_open(tmp_path, name, start):
    made_up_result(K).plot(path=tmp_path / "new" / name)
    assert (tmp_path / "new" / name).read_bytes().startswith(start)
    assert not pyplot.get_fignums()


def test_bad_requests(tmp_path):
    result = made_up_result(K)
    with pytest.raises(InputError, match="2 values for 7"):
        result.plot([1, 2])
    with pytest.raises(InputError, match="path="):
        result.plot("plot.png")
    with pytest.raises(InputError, match=".png"):
        result.plot(path=tmp_path / "plot.docx")
    with pytest.raises(TypeError, match="compare"):
        result.plot(compare=[result])
    with pytest.raises(InputError, match="no points"):
        Result([]).plot()
    with pytest.raises(InputError, match="average_last"):
        result.plot_convergence(average_last=0)
    with pytest.raises(InputError, match="no history"):
        Result([made_up_point(0.5, history={})]).plot_convergence()
    assert not pyplot.get_fignums()


def test_convergence_has_the_papers_panels_and_colours(tmp_path):
    result = made_up_result([*K, 2], settings={"average_last": 10})
    loss, scaled, observable, cost, _ = result.plot_convergence(path=tmp_path / "plot.png").axes
    for axes, name in ((loss, "loss"), (observable, "A"), (cost, "K")):
        np.testing.assert_array_equal(axes.lines[0].get_ydata(), result.history[-1][name])
    for line in scaled.lines:
        assert line.get_ydata()[-10:].mean() == pytest.approx(0, abs=1e-12)
    colours = dict(zip(K, (line.get_color() for line in loss.lines), strict=True))
    assert [colours[k] for k in (-1, 0, 0.5)] == [to_rgba(c) for c in ("red", "blue", "green")]
    assert colours[-0.25][3] < colours[-0.5][3] < 1


def test_the_curve_between_points_is_the_true_one_and_the_typical_value_is_marked():
    coin = ld.LDSTOPTrainer(ld.MarkovChain(np.full((2, 2), 0.5)), ld.Observable(f=[0, 1]))
    figure = coin.fit(np.linspace(-2, 2, 9), verbose=0).plot()
    k, scgf = max((line.get_data() for line in figure.axes[0].lines), key=lambda xy: len(xy[0]))
    assert len(k) > 100 and legend(figure) == ["LDSTOP", "typical value, 0.5"]
    np.testing.assert_allclose(scgf, np.log((1 + np.exp(k)) / 2), atol=1e-4)


def test_convergence_of_a_few_points_has_a_legend():
    assert legend(made_up_result([0, 0.5]).plot_convergence()) == ["$k = 0$", "$k = 0.5$"]


def test_occupation_bars(tmp_path):
    occupation = Occupation(["a", r"$\nonsense$", (1, 2)], [0.1, 0.6, 0.3])
    (axes,) = occupation.plot(top=2, path=tmp_path / "plot.png").axes
    assert [bar.get_width() for bar in axes.patches] == [0.6, 0.3]
    assert [text.get_text() for text in axes.get_yticklabels()] == [r"\$\nonsense\$", "(1, 2)"]
    with pytest.raises(InputError, match="top"):
        occupation.plot(top=0)

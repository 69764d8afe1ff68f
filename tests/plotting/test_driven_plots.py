"""`driven.plot()` for each kind of process, and the observable's name in figures."""

import numpy as np
import pytest
from scipy import stats

import ldstop_tf as ld


def slopes(figure):
    """Of the accumulated observable, typical and then driven, with their standard errors."""
    ends = [line.get_xydata()[np.isfinite(line.get_xdata())][-1] for line in figure.axes[-1].lines]
    found = np.reshape([total / time for time, total in ends], (2, -1))
    return found.mean(axis=1), found.std(axis=1, ddof=1) / np.sqrt(found.shape[1])


def births():
    network = ld.models.ReactionNetwork([[0], [1]], [[1], [0]], [3.0, 1.0], [3], species=["cells"])
    return network, network.count("cells")


KINDS = {  # with λ′(0) and λ′(1/2)
    "iid": (lambda: (ld.IID(stats.norm()), ld.Observable(lambda x: x, name="cells")), [0, 0.5]),
    "diffusion": (
        lambda: (ld.Diffusion(np.negative, 1.0, [0.0, 0.0]), ld.Observable(lambda x: x[:, 1])),
        [0, 0.5],
    ),
    "counts": (births, [3, 12]),
    "matrix": (
        lambda: (ld.JumpProcess(1 - np.eye(2)), ld.Observable(g=1.0, name="cells")),
        [1, np.exp(0.5)],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_observable_builds_up_at_the_typical_and_the_driven_rate(kind, tmp_path):
    make, exact = KINDS[kind]
    result = ld.LDSTOPTrainer(*make(), seed=0).fit(0.5, verbose=0)
    figure = result.driven(0.5).plot(path=tmp_path / f"{kind}.png")
    found, errors = slopes(figure)
    assert np.all(np.abs(found - exact) < 5 * errors)
    assert figure.axes[-1].get_ylabel().endswith("observable" if kind == "diffusion" else "cells")


def test_a_large_matrix_shows_the_likeliest_states_of_both(tmp_path):
    law = np.arange(1.0, 41) / 820
    process, first = ld.MarkovChain(np.tile(law, (40, 1))), ld.Observable(f=np.eye(40)[0])
    driven = ld.LDSTOPTrainer(process, first).fit(8.0, verbose=0).driven(8.0)
    bars = driven.plot(50, path=tmp_path / "bars.png").axes[0]
    assert [label.get_text() for label in bars.get_yticklabels()[:2]] == ["0", "39"]
    typical, tilted = (each[0].get_width() for each in bars.containers)
    assert (typical, tilted) == pytest.approx((1 / 820, np.exp(8) / (np.exp(8) + 819)))
    with pytest.raises(ld.errors.InputError, match="Use `plot`"):
        driven.animate(tmp_path / "bars.gif")


def test_names_label_the_figures_and_are_stored(tmp_path):
    chain, path = ld.MarkovChain([[0.7, 0.3], [0.4, 0.6]]), tmp_path / "figure.png"
    cost, moves = (2 * ld.Observable(f=[0, 1])).named("$ a day"), ld.Observable(g=1 - np.eye(2))
    trainer = ld.LDSTOPTrainer(chain, cost)
    trainer.fit([0, 0.5], verbose=0).save(tmp_path / "result")
    curves = ld.Result.load(tmp_path / "result").plot(path=path)
    tails = trainer.log_probability(10, above=[1.2, 1.6], verbose=0).plot(path=path)
    assert curves.axes[1].get_xlabel() == tails.axes[0].get_xlabel() == r"\$ a day, $a$"
    joint = ld.LDSTOPTrainer(chain, ld.Observable.stack(moves, cost)).fit([[1, 1]], verbose=0)
    panel = joint.plot(path=path).axes[1]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("$a_1$", r"\$ a day, $a_2$")
    legend = joint.driven([1, 1]).plot(path=path).axes[-1].get_legend()
    assert legend.get_texts()[0].get_text() == "Typical: k = (0, 0), a = (0.3429, 0.8571)"


def test_the_band_holds_the_truth_where_the_points_miss_a_kink(tmp_path):
    chain, wet = ld.MarkovChain([[0.99, 0.01], [0.2, 0.8]]), ld.Observable(f=[0, 1])
    figure = ld.LDSTOPTrainer(chain, wet).fit([0, 3], verbose=0).plot(path=tmp_path / "kink.png")
    (band,), k = figure.axes[0].collections[-1].get_paths(), np.linspace(0.4, 2.6, 12)
    assert band.contains_points(np.column_stack([k, ld.exact.scgf(chain, wet, k)])).all()

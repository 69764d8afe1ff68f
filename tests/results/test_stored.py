"""Files that earlier versions wrote still open, whole. `stored/make.py` wrote them."""

import json
import shutil
import zipfile
from pathlib import Path

import cases
import keras
import numpy as np
import pytest
import tensorflow as tf
from stored.make import FITS, MATRIX, K, chain, ring, spring

import ldstop_tf as ld
from ldstop_tf.errors import NewerFormatError

ROOT = np.sqrt(1 - 2 * K[-1])  # the driven spring's stiffness


@pytest.fixture(params=["v1", "v2"])
def stored(request):
    return Path(__file__).parents[1] / "stored" / request.param


def perron(k):
    values, vectors = np.linalg.eig(MATRIX * np.exp([0, k]))
    return values.max(), vectors[:, values.argmax()]


EXACT = np.log([perron(k)[0] for k in K])


def test_the_result_of_a_chain(stored, tmp_path):
    result = ld.Result.load(stored / "chain.ldstop")
    np.testing.assert_allclose(result.scgf, EXACT, atol=1e-12)
    assert list(result.states) == ["dry", "wet"]
    assert result.typical_value == pytest.approx(3 / 7)
    assert result.history[K[0]]["loss"][-1] == pytest.approx(-EXACT[0])
    assert result.settings["seed"] == 0
    top, right = perron(K[0])
    doob = MATRIX * np.exp([0, K[0]]) * right / right[:, None] / top
    np.testing.assert_allclose(result.driven(K[0]).transition_matrix().toarray(), doob)
    assert len(result.merge(chain().fit(1.0, verbose=0))) == 4  # the fingerprints have not moved
    result.save(tmp_path / "again")
    assert str(ld.Result.load(tmp_path / "again")) == str(result)


def test_the_result_of_a_diffusion(stored, tmp_path):
    result = ld.Result.load(stored / "spring.ldstop")
    assert result.scgf[0] == pytest.approx((1 - ROOT) / 2, rel=1e-6)
    assert result.problem == spring(ld.controls.QuadraticPotential()).problem
    driven = result.driven(K[-1])
    assert driven.drift([2.0])[0, 0] == pytest.approx(-2 * ROOT, rel=1e-6)
    assert driven.simulate(2, 0.1, seed=0).states.shape == (2, 11, 1)


@pytest.mark.parametrize("gradient", FITS)
def test_a_checkpoint_resumes_within_a_k(stored, gradient, tmp_path):
    shutil.copytree(stored / gradient, tmp_path / "run")
    history = keras.callbacks.History()
    callbacks = [ld.callbacks.Checkpoint(tmp_path / "run"), history]
    result = chain(gradient).fit(K, callbacks=callbacks, verbose=0, **FITS[gradient])
    assert set(history.history["k"]) == {K[0]}
    assert history.epoch[0] == 2
    assert set(result.status) == {"ok"}
    assert np.all(result.scgf < EXACT + 4 * result.scgf_err + 1e-12)
    assert np.all(result.scgf > EXACT - 4 * result.scgf_err - 0.02 * abs(EXACT) - 1e-12)


def test_a_default_sweep_of_a_diffusion_resumes_as_what_it_was(stored, tmp_path):
    shutil.copytree(stored / "ring", tmp_path / "run")
    trainer, first = ring(), ld.Result.load(stored / "ring.ldstop")
    result = trainer.fit(K, callbacks=[ld.callbacks.Checkpoint(tmp_path / "run")], verbose=0)
    assert ("grid" in result.method[0]) == (stored.name != "v1")
    assert result.scgf[-1] == first.scgf[0]
    # Points of both versions go together, each with its own driven process.
    merged = first.merge(trainer.fit(K[:2], verbose=0))
    for found in (result, merged):
        np.testing.assert_allclose(found.scgf, cases.ring().exact(K), atol=1e-6)
        assert all(np.isfinite(found.driven(k).drift(1.0)).all() for k in K)


def test_a_control(stored):
    control = keras.saving.load_model(stored / "control.keras")
    at_two, at_zero = np.ravel(control(np.array([[2.0], [0.0]])))
    assert at_two - at_zero == pytest.approx(2 * (1 - ROOT), rel=1e-6)
    np.testing.assert_array_equal(spring(control).control.get_flat(), control.get_flat())


def test_an_export(stored):
    model = tf.saved_model.load(stored / "export")
    assert (model.format_version.numpy(), model.k.numpy()) == (1, K[-1])
    assert model.a.numpy() == pytest.approx(1 / (2 * ROOT), rel=1e-5)
    paths = model.simulate(np.array([[1e9]]), 1, [0, 0])  # so far out that the noise is nothing
    assert paths["states"].numpy()[0, 1, 0] / 1e9 == pytest.approx(1 - 0.01 * ROOT, rel=1e-7)


def test_an_estimate_and_a_joint_result():
    stored = Path(__file__).parents[1] / "stored" / "v2"
    estimate = ld.Estimate.load(stored / "estimate.ldstop")
    again = chain().log_probability(2, above=[0.25, 2.0], verbose=0)
    assert -1 < estimate.value[0] < 0 and estimate.value[1] == -np.inf
    np.testing.assert_allclose(estimate.value, again.value)
    joint = ld.Result.load(stored / "joint.ldstop")
    tilted = MATRIX * np.exp(0.1 * np.eye(2) + [0, K[-1]])
    assert joint.scgf[0] == pytest.approx(np.log(np.linalg.eigvals(tilted).max()))
    assert joint.driven(joint.k[0]).transition_matrix().shape == (2, 2)


def with_later_version(source, target, member, *keys):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name == member:
                node = tree = json.loads(content)
                for key in keys[:-1]:
                    node = node[key]
                node[keys[-1]] += 100
                content = json.dumps(tree)
            new.writestr(name, content)
    return target


def test_files_from_a_later_version_are_refused(stored, tmp_path):
    later = with_later_version(stored / "chain.ldstop", tmp_path / "r", "manifest.json", "version")
    with pytest.raises(NewerFormatError, match="Upgrade"):
        ld.Result.load(later)
    (checkpoint,) = (stored / "newton").iterdir()
    with_later_version(checkpoint, tmp_path / checkpoint.name, "manifest.json", "version")
    with pytest.raises(NewerFormatError, match="Upgrade"):
        chain().fit(K, callbacks=[ld.callbacks.Checkpoint(tmp_path)])
    place = "config.json", "build_config", "format_version"
    later = with_later_version(stored / "control.keras", tmp_path / "c.keras", *place)
    with pytest.raises(NewerFormatError, match="Upgrade"):
        keras.saving.load_model(later)

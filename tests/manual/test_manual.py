"""The code in the README and the manual runs, and the manual covers the public names."""

import re
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import ldstop_tf as ld

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    blocks = re.findall(r"(<!-- not run -->\n)?```python\n(.*?)```", page.read_text(), re.DOTALL)
    return "\n".join(code for skipped, code in blocks if not skipped)


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.stem)
def test_code_runs_and_its_results_are_trusted(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text(code_of(page))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ld.errors.LDSTOPWarning)
        names = runpy.run_path("page.py")
    pyplot.close("all")
    expected = [ld.errors.DivergenceWarning] if page.stem == "tutorial" else []
    ours = [w.category for w in caught if issubclass(w.category, ld.errors.LDSTOPWarning)]
    assert ours == expected
    if page.stem == "README":
        assert Path("degree.png").is_file()
        np.testing.assert_allclose(names["result"].scgf[[0, -1]], [-1.0965729644, 11.4095674874])
    if page.stem == "architecture":
        exact = np.log(np.linalg.eigvals([[0.7, 0.3], [0.3, 0.7]] * np.exp([0, 0.5])).max())
        for result in (names["by_newton"], names["by_covariance"]):
            assert result.scgf[0] == pytest.approx(exact, abs=4 * result.scgf_err[0] + 1e-9)
    if page.stem == "tutorial":
        angles = (2 * np.arange(12) + 1) * np.pi / 12
        exact = np.sqrt(1 + 0.75**2 - 1.5 * np.cos(angles)).sum() - 12
        for result in (names["summed"], names["sampled"]):
            assert result.scgf[0] == pytest.approx(exact, abs=3 * result.scgf_err[0] + 1e-12)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "module", [ld, ld.controls, ld.models, ld.callbacks, ld.exact, ld.schedules]
)
def test_public_names_are_documented(module):
    reference = (ROOT / "docs" / "api.md").read_text()
    for name in set(module.__all__) - {"__version__"}:
        assert re.search(rf"\b{name}\b", reference), name
        assert getattr(module, name).__doc__, name


def test_the_oldest_versions_that_are_tested_are_those_declared():
    declared = dict(
        re.findall(r"([\w-]+)(?:\[\w+\])?>=([\d.]+),", (ROOT / "setup.cfg").read_text())
    )
    for name, version in re.findall(r"(.+)==(.+)", (ROOT / "tools" / "oldest.txt").read_text()):
        assert version in (declared[name], declared[name] + ".0"), name

"""The tutorial notebook, in a real kernel."""

from pathlib import Path

import nbclient
import nbformat

ROOT = Path(__file__).resolve().parents[2]


def test_the_notebook_shows_tables_figures_and_progress(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    first, *cells = (cell.outputs for cell in notebook.cells if cell.cell_type == "code")
    outputs = [output for cell in cells for output in cell]
    shown = [output.data for output in outputs if "data" in output]
    tables = [data["text/html"] for data in shown if "text/html" in data]
    assert len(tables) == 2 and all("<table" in each and "unconv" not in each for each in tables)
    assert sum("image/png" in data for data in shown) == 4
    assert not any("ldstop_tf" in output.get("text", "") for output in first)
    assert not [output for output in outputs if output.get("name") == "stderr"]
    assert " left" in "".join(output.get("text", "") for output in cells[0])
    assert float(cells[2][0].text) < 1e-7  # the fluctuation symmetry

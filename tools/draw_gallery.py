"""Run examples, and keep their figures in `docs/gallery`, for the site."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.py"))

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(EXAMPLES)}; by default all")
for name in parser.parse_args().names or EXAMPLES:
    with tempfile.TemporaryDirectory() as output:
        script, folder = ROOT / "examples" / f"{name}.py", ROOT / "docs" / "gallery" / name
        subprocess.run([sys.executable, script, "--output", output], check=True)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        for figure in Path(output).rglob("*.png"):  # a palette makes them a third of the size
            palette = Image.open(figure).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
            palette.save(folder / figure.name, optimize=True)

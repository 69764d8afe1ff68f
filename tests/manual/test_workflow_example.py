"""The example that shows the whole workflow, run as a user runs it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import cases
import numpy as np
import pytest

import ldstop_tf as ld

EXAMPLE = Path(__file__).parents[2] / "examples" / "workflow.py"
QUIET = {"TF_CPP_MIN_LOG_LEVEL": "3", "TF_ENABLE_ONEDNN_OPTS": "0"}


@pytest.mark.slow
def test_it_is_right_and_quiet_and_a_second_run_only_reads(tmp_path):
    def run():
        command = [sys.executable, EXAMPLE, "--quick", "--output", tmp_path]
        done = subprocess.run(command, env=os.environ | QUIET, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.splitlines()

    first, case = run(), cases.ring()
    assert all(re.match(r"\d/3  k=", line) for line in first[:3])
    assert first[3] == "Result at 3 values of k"
    result = ld.Result.load(tmp_path / "workflow" / "result.ldstop")
    np.testing.assert_allclose(result.scgf, case.exact(result.k), atol=1e-6)
    current, error = map(float, re.search(r"(\S+) ± (\S+) exported", "\n".join(first)).groups())
    assert abs(current - case.slope(1.0)[0]) < 4 * error
    assert run()[:-3] == first[3:-3]

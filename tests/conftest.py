import os
from pathlib import Path

import pytest

# Parallel test workers share the cores, where BLAS's waiting threads only slow the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")


@pytest.fixture(scope="session")
def data_dir():
    """Public data files, kept beside the repository because their licences are not ours."""
    directory = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not directory.is_dir():
        pytest.skip(f"no data files in {directory}")
    return directory

from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    """Public data files, kept beside the repository because their licences are not ours."""
    directory = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not directory.is_dir():
        pytest.skip(f"no data files in {directory}")
    return directory

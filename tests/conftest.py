import os
import tempfile
from pathlib import Path

import pytest

# Set before JAX is imported, and inherited by the commands that tests start. The cache stays out of the user's.
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="diffepi-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name


@pytest.fixture(scope="session")
def shared():
    """The folder that holds data/raw, reference and papers."""
    raw = os.environ.get("DIFFEPI_DATA")
    if not raw or not (Path(raw).resolve().parents[1] / "reference").is_dir():
        pytest.skip("needs DIFFEPI_DATA, with the reference values beside it")
    return Path(raw).resolve().parents[1]

import os
from pathlib import Path

import pytest

from diffepi.data.public import has_lockdown22


@pytest.fixture
def save(tmp_path):
    def save(content, name="cases.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture(scope="session")
def raw():
    if not (os.environ.get("DIFFEPI_DATA") and has_lockdown22()):
        pytest.skip("needs the public files in DIFFEPI_DATA")
    return Path(os.environ["DIFFEPI_DATA"])

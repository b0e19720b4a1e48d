import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of WMAP and Planck data."""
    folder = os.environ.get("FASTGIBBS_DATA")
    if not folder:
        pytest.skip("needs the WMAP and Planck data; FASTGIBBS_DATA is not set")
    return Path(folder).resolve()

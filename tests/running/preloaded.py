"""Imported by the fork server, so that its children start with the kernels loaded."""

import tempfile
from pathlib import Path

from tests.running.children import carry_on

with tempfile.TemporaryDirectory() as folder:
    carry_on(Path(folder) / "run.zarr", draws=4, warmup=1, chains=1, threads=1)

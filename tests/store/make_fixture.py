"""Make the small store that stands for the current format: python -m tests.store.make_fixture

Run it once for each new format version. The fixtures of released versions are never remade.
"""

import tempfile
import zipfile
from pathlib import Path

import fastgibbs as fg
from fastgibbs.store import chunks
from fastgibbs.store.layout import FORMAT_VERSION
from tests.running.problem import tiny_problem

if __name__ == "__main__":
    chunks.LARGE_DRAW_BYTES = 1024  # so that maps as small as these are sharded
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "run.zarr"
        fg.sample(*tiny_problem(nside=4), store, draws=3, warmup=20, chains=2, seed=1, thin_maps=1, threads=1)
        target = Path(__file__).with_name(f"format-{FORMAT_VERSION}.zip")
        with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in sorted(store.rglob("*")):
                if file.is_file() and file.suffix != ".lock":
                    archive.write(file, file.relative_to(store))

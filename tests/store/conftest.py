import pytest

from fastgibbs.store import chunks
from fastgibbs.store.layout import Layout
from tests.store.synthetic import append, new_store


@pytest.fixture
def short_files(monkeypatch):
    """Start a new file every few draws, so that short chains cross file boundaries."""
    monkeypatch.setattr(chunks, "CHUNK_DRAWS", 4)
    monkeypatch.setattr(chunks, "SHARD_DRAWS", 3)


@pytest.fixture
def store(tmp_path, short_files):
    """Two chains with 3 warm-up draws, and 11 and 15 kept ones."""
    path = new_store(tmp_path / "run.zarr")
    append(path, 0, 14)
    append(path, 1, 18)
    Layout(path).publish(14, durable=False)
    return path

from functools import cache

import pytest

from tests.results import runs


@pytest.fixture(scope="session")
def run_of(tmp_path_factory):
    """The run of one of `runs.KINDS`, sampled once."""

    @cache
    def sampled(kind):
        draws, thin = (200, 10) if kind == "temperature" else (40, 4)
        store = tmp_path_factory.mktemp(kind) / "run.zarr"
        return runs.sample(*runs.simulated(kind), store, draws=draws, warmup=30, thin_maps=thin)

    return sampled


@pytest.fixture(scope="session")
def run(run_of):
    return run_of("temperature")

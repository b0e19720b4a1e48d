"""Real processes, real signals."""

import os
import signal
import time

import numpy as np
import pytest
import xarray as xr

from fastgibbs.errors import ConvergenceError, StoreError
from fastgibbs.running import resume
from fastgibbs.store import StoreReader
from fastgibbs.store.layout import GROUPS
from tests.running import children
from tests.running.children import CONTEXT, PATIENCE, child, iterations, wait_until
from tests.running.problem import assert_prefix, assert_same_run, sample_tiny

pytestmark = pytest.mark.filterwarnings("ignore::fastgibbs.errors.FastgibbsWarning")


def assert_whole_draws(store, reference):
    reader, expected = StoreReader(store), StoreReader(reference)
    tree = xr.open_datatree(store, engine="zarr")
    for group in GROUPS:
        assert_prefix(reader.dataset(group), expected.dataset(group))
    assert_prefix(tree["posterior"], expected.dataset("posterior"))
    assert_prefix(tree["maps"], expected.dataset("maps"))
    assert reader.moments("cmb")[0].tolist() == list(reader.lengths)


@pytest.mark.parametrize("kills", [5, pytest.param(100, marks=pytest.mark.verify)])
def test_kills_at_random_moments_end_in_the_uninterrupted_chains(store, kills):
    rng, options = np.random.default_rng(kills), {"warmup": 30, "thin_maps": 2}
    lengths = []
    for kill in range(kills):
        before = iterations(store)
        with child(children.write_all_the_time, store, draws=10**5, **options) as process:
            if kill % 3 != 2:  # the other kills may land in the start-up
                wait_until(lambda before=before: iterations(store) != before)
            time.sleep(rng.uniform(0, 0.1))
            os.kill(process.pid, signal.SIGKILL)
            process.join()
            assert process.exitcode == -signal.SIGKILL
        assert all(np.greater_equal(iterations(store), before))
        reader, tree = StoreReader(store), xr.open_datatree(store, engine="zarr")
        ends = [group.isel(draw=slice(-3, None)).load() for group in (reader.dataset("maps"), tree["maps"].dataset)]
        lengths.append((reader.lengths, reader.moments("cmb")[0].tolist(), ends))

    reference, draws = store.with_name("reference.zarr"), max(StoreReader(store).lengths) + 5
    maps = sample_tiny(reference, draws=draws, **options).maps
    assert_whole_draws(store, reference)
    for kept, counted, ends in lengths:
        assert list(kept) == counted
        for end in ends:
            assert_prefix(end, maps.sel(draw=end.draw))
    resume(store, draws=draws, progress=False)
    assert_same_run(store, reference)
    assert_whole_draws(store, reference)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_finishes_the_draw_and_checkpoints(store, reference, number):
    with child(children.signal_self, store, number) as process:
        process.join(PATIENCE)
        assert process.exitcode == 128 + number
    assert iterations(store)[0] == 9
    assert xr.open_datatree(store, engine="zarr")["posterior"].sizes["draw"] == min(StoreReader(store).lengths)
    resume(store, progress=False)
    assert_same_run(store, reference)


def test_a_second_ctrl_c_does_not_wait_for_the_draw(store, reference):
    with child(children.signal_self, store, signal.SIGINT, times=2) as process:
        process.join(PATIENCE)
        assert process.exitcode == 130
    resume(store, progress=False)
    assert_same_run(store, reference)


def test_signal_handlers_are_put_back_also_after_a_failure(store, before_draw):
    def fail(number, iteration):
        raise ConvergenceError("planted")

    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    before_draw(fail)
    with pytest.raises(ConvergenceError):
        sample_tiny(store)
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == handlers


def test_a_full_disk_gives_a_clear_error_and_a_store_that_resumes(store):
    receiver, sender = CONTEXT.Pipe(duplex=False)
    with child(children.limit_file_size, store, 150_000, sender):
        assert receiver.poll(PATIENCE)
        error = receiver.recv()
    assert isinstance(error, StoreError)
    assert "disk is full" in str(error)
    assert all(0 < length < 40 for length in StoreReader(store).lengths)
    reference = store.with_name("reference.zarr")
    sample_tiny(reference, thin_maps=1, draws=40)
    assert_whole_draws(store, reference)
    resume(store, progress=False)
    assert_same_run(store, reference)


def test_a_living_driver_blocks_resume_but_the_workers_of_a_dead_one_hand_over(store, before_draw):
    receiver, sender = CONTEXT.Pipe(duplex=False)
    workers = []
    try:
        with child(children.drive_a_forked_pool, store, sender) as process:
            while len(workers) < 2 and receiver.poll(PATIENCE):
                workers.append(receiver.recv())
            wait_until(lambda: min(iterations(store)) > 0)
            with pytest.raises(StoreError, match=f"process {process.pid} on .* is writing"):
                resume(store)
        orphaned = iterations(store)
        wait_until(lambda: iterations(store) != orphaned)

        def stop_at_once(number, iteration):
            raise ConvergenceError("taken over")

        before_draw(stop_at_once)
        with pytest.raises(ConvergenceError, match="(?s)chain 0.*taken over.*chain 1.*taken over"):
            resume(store, progress=False)
    finally:
        for worker in workers:
            os.kill(worker, signal.SIGKILL)
    before_draw(None)
    reference, draws = store.with_name("reference.zarr"), max(StoreReader(store).lengths) + 2
    resume(store, draws=draws, progress=False)
    sample_tiny(reference, draws=draws)
    assert_same_run(store, reference)

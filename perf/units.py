"""The unit of cost: one synthesis and one adjoint synthesis on one thread, timed in the same process."""

import time
from collections.abc import Callable

import ducc0
import numpy as np


def make_pair(nside: int, lmax: int, *, spin: int = 0) -> Callable[[], object]:
    geometry = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    alm = np.random.default_rng(0).normal(size=(1 + spin // 2, (lmax + 1) * (lmax + 2))).view(np.complex128)
    options = {"lmax": lmax, "spin": spin, "nthreads": 1, **geometry}
    return lambda: ducc0.sht.adjoint_synthesis(map=ducc0.sht.synthesis(alm=alm, **options), **options)


def pair_seconds(nside: int, lmax: int, spin: int = 0) -> float:
    """The median time of a pair."""
    pair, times = make_pair(nside, lmax, spin=spin), [0.0]
    while len(times) < 6 or sum(times) < 0.1:
        start = time.perf_counter()
        pair()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))

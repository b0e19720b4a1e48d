"""A tiny problem, and the comparison of two stores bit for bit."""

import numpy as np

from fastgibbs.data import Band, Dataset
from fastgibbs.model import CMB, Foreground, Gaussian, Model, Monopole, OrthogonalOffsets, PowerLaw, Template
from fastgibbs.running import sample
from fastgibbs.store import StoreReader
from fastgibbs.store.layout import GROUPS

SETTINGS = {"draws": 12, "warmup": 5, "chains": 2, "seed": 3, "thin_maps": 3, "threads": 2, "progress": False}


def tiny_problem(nside=8):
    """At Nside 8 the maps are sharded and the other variables are not."""
    rng, pixels = np.random.default_rng(0), 12 * nside**2
    cmb, synchrotron, dust = rng.normal(0, 20, pixels), rng.uniform(100, 300, pixels), rng.uniform(0, 50, pixels)
    bands = []
    for name, freq in {"K": 23.0, "Q": 41.0, "V": 61.0, "W": 94.0}.items():
        sky = cmb + synchrotron * (freq / 23) ** -3 + dust * (freq / 94) ** 1.7 + rng.normal(0, 20, pixels)
        bands.append(Band(name, sky, freq_ghz=freq, rms=20.0, fwhm_deg=140 / nside))
    components = [
        CMB(lmax=nside),
        Monopole(),
        Template("dust", dust, sed=PowerLaw(nu0_ghz=94.0, beta=1.7)),
        Foreground("lowfreq", sed=PowerLaw(nu0_ghz=23.0, beta=Gaussian(-3.0, 0.3, bounds=(-4.0, -2.0)))),
    ]
    mask = np.abs(np.arange(pixels) - pixels / 2) > pixels / 16
    return Dataset(bands, mask=mask), Model(components, constraints=[OrthogonalOffsets("lowfreq")])


def sample_tiny(store, **changes):
    return sample(*tiny_problem(), store, **{**SETTINGS, **changes})


def assert_same_run(store, reference, *, chains=None):
    """All draws but their wall times, and the running moments."""
    ours, theirs = StoreReader(store, chains=chains), StoreReader(reference, chains=chains)
    assert ours.lengths == theirs.lengths
    for group in GROUPS:
        assert_prefix(ours.dataset(group), theirs.dataset(group))
    for name in theirs.moment_names:
        for our_part, their_part in zip(ours.moments(name), theirs.moments(name), strict=True):
            np.testing.assert_array_equal(our_part, their_part, err_msg=name)


def assert_prefix(dataset, reference):
    """The draws of `dataset` are the first ones of `reference`."""
    for name in set(reference.data_vars) - {"seconds"}:
        expected = reference[name][:, : dataset.sizes["draw"]].values
        np.testing.assert_array_equal(dataset[name].values, expected, err_msg=name)

"""Small data sets for tests that need only something to sample."""

import healpy as hp
import numpy as np

import fastgibbs as fg

FREQS = {"K": 22.8, "Ka": 33.0, "Q": 40.7, "V": 60.8, "W": 93.5}
INDEX = fg.Gaussian(-3.0, 0.3, bounds=(-4.0, -2.0))


def small_data(*, nside=4, bands=5, stokes="I", **changes):
    """Noise on a steep foreground; `changes` are by band name."""
    rng = np.random.default_rng(0)
    shape = (12 * nside**2,) if stokes == "I" else (len(stokes), 12 * nside**2)
    cmb, foreground = 30 * rng.normal(size=shape), 300 + 50 * rng.normal(size=shape)
    result = []
    for name, freq in list(FREQS.items())[:bands]:
        sky = cmb / 10 + foreground * (freq / 22.8) ** -3 + 2 * rng.normal(size=shape)
        options = {"map": sky, "freq_ghz": freq, "rms": 2.0, "fwhm_deg": 20.0, "stokes": stokes} | changes.get(name, {})
        result.append(fg.Band(name, options.pop("map"), **options))
    return fg.Dataset(result, mask=np.abs(hp.pix2vec(nside, np.arange(12 * nside**2))[2]) > 0.1)


def power_law(name="lowfreq", beta=INDEX, **options):
    return fg.Foreground(name, sed=fg.PowerLaw(nu0_ghz=22.8, beta=beta), **options)

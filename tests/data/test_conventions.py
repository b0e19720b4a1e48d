import healpy as hp
import numpy as np
import pytest
from astropy import units as u
from numpy.testing import assert_allclose

import fastgibbs as fg
from tests.data.skies import FREQUENCIES, random_alm, smooth_map, uk_cmb_per, write_table

NPIX = 768
HITS = np.linspace(50, 200, NPIX).round()
RMS = 30 / np.sqrt(HITS)
GAP = np.abs(hp.pix2vec(8, np.arange(NPIX))[2]) < 0.15


def clean(path, sky, **band):
    return fg.Band(map=sky, rms=RMS, mask=~GAP, **band)


def like_wmap(path, sky, **band):
    columns = {"TEMPERATURE": hp.reorder(sky / 1e3, r2n=True), "N_OBS": hp.reorder(HITS * ~GAP, r2n=True)}
    write_table(path, columns, units={"TEMPERATURE": "mK, thermodynamic"}, primary={"ORDERING": "NESTED", "NSIDE": 8})
    return fg.Band.read(path, sigma0=0.03, **band)


def like_planck(path, sky, **band):
    columns = {"I_STOKES": np.where(GAP, hp.UNSEEN, sky / 1e6), "II_COV": (RMS / 1e6) ** 2}
    columns = {name: hp.reorder(values, r2n=True) for name, values in columns.items()}
    write_table(f"{path}.gz", columns, units={"I_STOKES": "Kcmb", "II_COV": "Kcmb^2"}, dtype="f4", ORDERING="NEST")
    return fg.Band.read(f"{path}.gz", **band)


def partial_antenna(path, sky, **band):
    scale, pixels = uk_cmb_per("uK_RJ", band["freq_ghz"]), np.flatnonzero(~GAP)
    write_table(path, {"PIXEL": pixels, "Signal": sky[pixels] / scale}, units="uK_RJ", ORDERING="ring", NSIDE="8")
    np.save(f"{path}.npy", (scale / RMS) ** 2)
    return fg.Band.read(path, inverse_variance=f"{path}.npy", **band)


def masked_intensity(path, sky, **band):
    per_uk = 1 / uk_cmb_per("MJy/sr", band["freq_ghz"]) * u.MJy / u.sr
    return fg.Band(map=np.ma.array(sky * per_uk, mask=GAP), variance=(RMS * per_uk) ** 2, **band)


@pytest.mark.filterwarnings("ignore::fastgibbs.errors.FastgibbsWarning")
def test_one_sky_in_five_conventions_gives_one_posterior(tmp_path):
    rng = np.random.default_rng(0)
    cmb, galaxy = (smooth_map(random_alm(rng, 16), 8, 15.0) for _ in range(2))
    skies = {
        name: cmb + (500 + galaxy) * (freq / 22.8) ** -3 + rng.normal(0, RMS) for name, freq in FREQUENCIES.items()
    }
    sed = fg.PowerLaw(nu0_ghz=22.8, beta=fg.Gaussian(-3.0, 0.3, bounds=(-4.0, -2.0)))
    model = fg.Model([fg.CMB(lmax=16), fg.Foreground("synchrotron", sed=sed)])
    runs = []
    for save in (clean, like_wmap, like_planck, partial_antenna, masked_intensity):
        bands = [
            save(tmp_path / f"{save.__name__}_{name}.fits", sky, name=name, freq_ghz=FREQUENCIES[name], fwhm_deg=15.0)
            for name, sky in skies.items()
        ]
        store = tmp_path / f"{save.__name__}.zarr"
        runs.append(fg.sample(fg.Dataset(bands), model, store, draws=10, warmup=0, chains=1, seed=1, progress=False))
    # With one seed the draws themselves agree, to the rounding of float32 and the solver's 0.01 sigma.
    for run in runs[1:]:
        assert_allclose(run.posterior["cl_tt"], runs[0].posterior["cl_tt"], rtol=1e-2)
        for name in ("cmb", "synchrotron_amplitude", "synchrotron_beta"):
            assert np.nanmax(np.abs(run.mean(name) - runs[0].mean(name)) / runs[0].std(name)) < 0.05

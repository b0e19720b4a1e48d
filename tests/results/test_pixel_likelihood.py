"""From maps on a cut sky to cosmological parameters, against the brute-force pixel likelihood."""

import healpy as hp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import fastgibbs as fg
from tests.results import runs
from tests.results.pixel_likelihood import PixelLikelihood, direct, harmonics


def moments(values, mass):
    mean = np.average(values, weights=mass)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=mass))


def compare_amplitude_tilt(store, *, nside, lmax, top, fwhm_deg, draws):
    """For each estimator the peak's shift in standard deviations and the ratio of the widths, as (q, n)."""
    rng, used, rms = np.random.default_rng(5), runs.galactic_cut(nside, 9.0), 2.0
    theory = fg.lcdm_spectrum(lmax)["tt"]
    basis, ell = harmonics(nside, lmax, "T", used)
    basis *= hp.gauss_beam(np.radians(fwhm_deg), lmax)[ell]
    offsets = np.column_stack([np.ones(used.sum()), *hp.pix2vec(nside, np.flatnonzero(used))])
    values = basis @ rng.normal(0, np.sqrt(theory[ell])) + rng.normal(0, rms, used.sum()) + offsets @ [30, 5, -5, 10]

    sky = np.zeros(used.size)
    sky[used] = values
    band = fg.Band("V", sky, freq_ghz=61.0, rms=rms, fwhm_deg=fwhm_deg, pixel_window=False)
    # The pixel likelihood fixes the multipoles above `top`, so the chain does too.
    model = fg.Model([fg.CMB(lmax=lmax, cl=theory, sample_cl=range(2, top + 1)), fg.Monopole(), fg.Dipole()])
    run = runs.sample(fg.Dataset([band], mask=used), model, store, draws=draws, warmup=30, chains=1, thin_maps=1000)

    free = ell <= top
    fixed = (basis[:, ~free] * theory[ell[~free]]) @ basis[:, ~free].T + 1e6 * offsets @ offsets.T
    fixed += rms**2 * np.eye(len(fixed))
    exact = PixelLikelihood(values, fixed, basis[:, free])
    signal = (basis[:, free] * theory[ell[free]]) @ basis[:, free].T
    rise = direct(values, fixed + 1.2 * signal) - direct(values, fixed + signal)
    assert np.diff(exact.along(np.array([1.0, 1.2]), theory[ell[free]])) == pytest.approx(rise, abs=1e-4)

    fits = {form: run.blackwell_rao(lmax=top, gaussianize=form).amplitude_tilt(theory) for form in (False, True)}
    q, nodes, n = (
        np.linspace(*axis[[0, -1]], size)
        for axis, size in zip((fits[True].q, *2 * [fits[True].n]), (1500, 13, 1500), strict=True)
    )
    surface = CubicSpline(nodes, [exact.along(q, (theory[ell] * (ell / 15) ** tilt)[free]) for tilt in nodes])(n).T
    i, j = np.unravel_index(np.argmax(surface), surface.shape)
    mass = np.exp(surface - surface.max())
    std = np.array([moments(q, mass.sum(axis=1))[1], moments(n, mass.sum(axis=0))[1]])
    return {form: ((np.array(fit.peak) - [q[i], n[j]]) / std, fit.std / std) for form, fit in fits.items()}


@pytest.mark.parametrize(
    "size",
    [
        pytest.param({"nside": 8, "lmax": 23, "top": 14, "fwhm_deg": 16.0, "draws": 800}, id="nside8"),
        pytest.param(
            {"nside": 16, "lmax": 47, "top": 30, "fwhm_deg": 8.0, "draws": 8000}, id="nside16", marks=pytest.mark.verify
        ),
    ],
)
def test_both_likelihoods_match_the_pixel_likelihood(tmp_path, size):
    for gaussianized, (shift, width) in compare_amplitude_tilt(tmp_path / "run.zarr", **size).items():
        print(f"gaussianize={gaussianized}: peak shift {shift.round(3)} sigma, width ratio {width.round(3)}")
        assert np.abs(shift).max() < 0.1
        assert np.abs(width - 1).max() < 0.05


@pytest.mark.verify
@pytest.mark.parametrize("r", [0.0, 0.05])
def test_r_matches_the_pixel_likelihood_when_noise_dominates(tmp_path, r):
    """70% of the sky at Nside 16, with noise thirty times the lensing B modes."""
    nside, lmax, rms, fwhm_deg = 16, 32, 0.12, 6.0
    rng, used = np.random.default_rng(6), runs.galactic_cut(nside, 17.0)
    scalar, tensor = fg.lcdm_spectrum(lmax), fg.tensor_spectrum(lmax)["bb"]
    beam = hp.gauss_beam(np.radians(fwhm_deg), lmax, pol=True)[:, 1]
    (e_modes, ell), (b_modes, _) = (harmonics(nside, lmax, mode, used) for mode in "EB")
    e_modes, b_modes = e_modes * beam[ell], b_modes * beam[ell]
    values = e_modes @ rng.normal(0, np.sqrt(scalar["ee"][ell])) + rng.normal(0, rms, 2 * used.sum())
    values += b_modes @ rng.normal(0, np.sqrt((scalar["bb"] + r * tensor)[ell]))

    sky = np.zeros((2, used.size))
    sky[:, used] = values.reshape(2, -1)
    band = fg.Band("P", sky, freq_ghz=100.0, rms=rms, fwhm_deg=fwhm_deg, pixel_window=False, stokes="QU")
    model = fg.Model([fg.CMB(lmax=lmax, bins=[2, 4, 6, 8, 12, 18, 25, 33])])
    run = runs.sample(fg.Dataset([band], mask=used), model, tmp_path / "run.zarr", draws=3000, warmup=100, chains=1)
    fit = run.tensor_to_scalar()

    # The chain marginalizes EE, which the mask couples to BB. The pixel likelihood cannot afford to, and takes the
    # middle of its posterior; with the true EE it would put r about 0.2 standard deviations higher.
    ee = np.median(run.posterior["cl_ee"].values[0], axis=0)
    fixed = (e_modes * ee[ell]) @ e_modes.T + (b_modes * scalar["bb"][ell]) @ b_modes.T
    grid = np.linspace(0, 2 * fit.r[-1], 8000)
    exact = PixelLikelihood(values, fixed + rms**2 * np.eye(len(fixed)), b_modes).along(grid, tensor[ell])
    mass = np.exp(exact - exact.max())
    _, std = moments(grid, mass)
    median, limit = np.interp([0.5, 0.95], mass.cumsum() / mass.sum(), grid)
    print(f"{fit}: median off by {(fit.median - median) / std:.2f} sigma, 95% limit {fit.upper_limit() / limit:.3f}")
    assert fit.median == pytest.approx(median, abs=0.2 * std)
    assert fit.upper_limit() == pytest.approx(limit, rel=0.1)

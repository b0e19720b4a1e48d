"""The cobaya likelihood, with the real cobaya and CAMB."""

import numpy as np
import pytest

import fastgibbs as fg

cobaya = pytest.importorskip("cobaya")
camb = pytest.importorskip("camb")

COSMOLOGY = {"H0": 67.4, "ombh2": 0.0224, "omch2": 0.120, "tau": 0.054, "ns": 0.965}


def model(options):
    return cobaya.get_model(
        {
            "likelihood": {"fastgibbs.cobaya.BlackwellRao": options},
            "theory": {"camb": {"extra_args": {"lens_potential_accuracy": 0}}},
            "params": COSMOLOGY | {"As": {"prior": {"min": 1e-9, "max": 4e-9}}},
        }
    )


def test_cobaya_gives_the_likelihood_of_cambs_spectrum(run, tmp_path):
    likelihood = run.blackwell_rao(lmax=16, gaussianize=True)
    likelihood.save(tmp_path / "tt.npz")
    fit = model({"file": str(tmp_path / "tt.npz")})
    results = camb.get_results(camb.set_params(**COSMOLOGY, As=2e-9, lmax=200))
    tt = results.get_cmb_power_spectra(CMB_unit="muK", raw_cl=True)["total"][:, 0]
    ours = [likelihood.log_likelihood(tt * scale) for scale in (0.7, 1.0, 1.5)]
    theirs = [fit.loglike({"As": 2e-9 * scale}, return_derived=False) for scale in (0.7, 1.0, 1.5)]
    assert np.ptp(ours) > 3
    np.testing.assert_allclose(theirs, ours, atol=0.1)


def test_a_missing_file_option_is_refused():
    with pytest.raises(fg.InputError, match="needs `file`"):
        model(None)

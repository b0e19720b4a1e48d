import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from fastgibbs.data import pixel_window
from fastgibbs.errors import InputError


def test_the_window_is_the_mean_power_of_a_pixel():
    nside, fine, lmax = 2, 128, 8
    parent = hp.ud_grade(np.arange(48.0), fine)
    # One northern and one equatorial base pixel stand for the eight and the four like them.
    weights = {pixel: 2 for pixel in range(4)} | {pixel: 1 for pixel in range(16, 20)}
    maps = [(parent == hp.nest2ring(nside, pixel)) * 48 / (4 * np.pi) for pixel in weights]
    power = np.average([hp.anafast(map, lmax=lmax, iter=0) for map in maps], axis=0, weights=list(weights.values()))
    assert_allclose(pixel_window(nside, lmax), np.sqrt(4 * np.pi * power), rtol=3e-4)


@pytest.mark.parametrize("nside", [16, 64, 128, 512])
def test_windows_agree_with_those_of_healpix(real_data, nside):
    table = fits.getdata(real_data / f"pixel_windows/pixel_window_n{nside:04d}.fits")[: 3 * nside + 1]
    assert_allclose(pixel_window(nside, 3 * nside), table["TEMPERATURE"], rtol=1e-3)
    assert_allclose(pixel_window(nside, 3 * nside, polarization=True), table["POLARIZATION"], rtol=1e-3)


def test_changing_a_window_does_not_change_the_next():
    pixel_window(4, 8)[:] = 0
    assert_allclose(pixel_window(4, 8)[0], 1)


@pytest.mark.parametrize(("nside", "lmax"), [(0, 4), (4.5, 4), (4, -1), (4, 10**9)])
def test_absurd_sizes_are_refused(nside, lmax):
    with pytest.raises(InputError, match="whole number"):
        pixel_window(nside, lmax)

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastgibbs.data import Band, Bandpass, read_bandpass
from fastgibbs.errors import InputError
from tests.data.skies import uk_cmb_per

FREQ = np.geomspace(110, 180, 300)
TRANSMISSION = np.exp(-(((FREQ - 143) / 22) ** 4)) * (1 + 0.3 * np.sin(FREQ / 3))
SPECTRA = [lambda nu: nu**-3.1, lambda nu: nu**2.55 / np.expm1(nu / 408), lambda nu: np.exp(-(np.log(nu / 30) ** 2))]


def in_band(bandpass, spectrum):
    nodes, weights = bandpass.response
    return weights @ spectrum(nodes)


def uk_cmb_of_one(unit, freq_ghz, bandpass):
    return Band("b", np.ones(12), freq_ghz=freq_ghz, rms=1, fwhm_deg=0, unit=unit, bandpass=bandpass).map[0]


@pytest.mark.parametrize("convention", ["wmap", "lfi", "hfi"])
def test_the_few_nodes_give_the_integral_over_the_whole_table(convention):
    def signal(antenna):
        if convention == "wmap":
            return TRANSMISSION @ antenna
        return np.trapezoid(TRANSMISSION * antenna * (FREQ**2 if convention == "hfi" else 1), FREQ)

    def cmb(nu):
        return 1 / uk_cmb_per("uK_RJ", nu)

    bandpass = Bandpass(FREQ, TRANSMISSION, convention=convention)
    assert len(bandpass.response[0]) == 12
    assert_allclose(in_band(bandpass, cmb), 1, rtol=1e-7)
    for spectrum in SPECTRA:
        assert_allclose(in_band(bandpass, spectrum), signal(spectrum(FREQ)) / signal(cmb(FREQ)), rtol=1e-7)


def test_a_narrow_bandpass_is_a_single_frequency():
    narrow = Bandpass([99.999, 100.001], [1, 1], convention="hfi")
    for unit in ("mK_CMB", "K_RJ", "MJy/sr"):
        assert_allclose(uk_cmb_of_one(unit, 100, narrow), uk_cmb_per(unit, 100), rtol=1e-7)


def test_noisy_tails_are_cut():
    tail = np.linspace(181, 18000, 5000)
    noise = np.random.default_rng(0).normal(0, 1e-5, len(tail))
    noisy = Bandpass(np.append(FREQ, tail), np.append(TRANSMISSION, noise), convention="hfi")
    clean = Bandpass(FREQ, TRANSMISSION, convention="hfi")
    assert_allclose(in_band(noisy, SPECTRA[1]), in_band(clean, SPECTRA[1]), rtol=1e-4)


@pytest.mark.parametrize(
    ("freq", "transmission", "convention", "message"),
    [
        (FREQ, TRANSMISSION, "planck", "convention="),
        (FREQ * 1e9, TRANSMISSION, "lfi", "in GHz"),
        (FREQ, 10 * np.log10(TRANSMISSION), "lfi", "not in dB"),
        (FREQ, TRANSMISSION[1:], "lfi", "one transmission each"),
        (FREQ, TRANSMISSION * np.nan, "lfi", "NaN"),
    ],
)
def test_a_wrong_bandpass_is_refused(freq, transmission, convention, message):
    with pytest.raises(InputError, match=message):
        Bandpass(freq, transmission, convention=convention)


def test_real_bandpasses_agree_with_the_integral_over_their_tails(real_data):
    paths = sorted(real_data.glob("bandpasses/*"))
    assert len(paths) == 7
    for path in paths:
        freq, transmission = np.loadtxt(path).T
        freq, weight = freq[freq < 4000], (transmission * freq ** (2 if "HFI" in path.name else 0))[freq < 4000]
        bandpass, cmb = (
            read_bandpass(path, convention=path.name[:3]),
            np.trapezoid(weight / uk_cmb_per("uK_RJ", freq), freq),
        )
        for spectrum in SPECTRA[:2]:
            assert_allclose(in_band(bandpass, spectrum), np.trapezoid(weight * spectrum(freq), freq) / cmb, rtol=1e-4)


@pytest.mark.parametrize(("freq", "published"), [(100, 244.1), (353, 287.45), (545, 58.04), (857, 2.27)])
def test_hfi_unit_conversions_are_the_published_ones(real_data, freq, published):
    bandpass = read_bandpass(real_data / f"bandpasses/HFI_BANDPASS_F{freq}_reformat.txt", convention="hfi")
    assert_allclose(1e6 / uk_cmb_of_one("MJy/sr", freq, bandpass), published, rtol=1e-4, atol=0.005)


@pytest.mark.parametrize("convention", ["lfi", "hfi"])
def test_bandpass_integration_agrees_with_pysm(convention):
    pysm = pytest.importorskip("pysm3")
    units = pysm.units
    # PySM's weights always multiply intensity.
    weights = TRANSMISSION / (FREQ**2 if convention == "lfi" else 1)
    to_cmb = pysm.bandpass_unit_conversion(FREQ * units.GHz, weights, units.uK_CMB).value
    bandpass = Bandpass(FREQ, TRANSMISSION, convention=convention)
    assert_allclose(uk_cmb_of_one("uK_RJ", 143, bandpass), to_cmb, rtol=1e-6)
    for spectrum in SPECTRA:
        antenna = np.trapezoid(pysm.normalize_weights(FREQ, weights) * spectrum(FREQ), FREQ)
        assert_allclose(in_band(bandpass, spectrum), antenna * to_cmb, rtol=1e-6)

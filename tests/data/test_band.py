import healpy as hp
import numpy as np
import pytest
from astropy import units as u
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal

from fastgibbs import healpix
from fastgibbs.data import Band, Bandpass, Channel, Dataset, pixel_window, preset
from fastgibbs.data.names import check_name
from fastgibbs.errors import InputError
from tests.data.skies import uk_cmb_per

NPIX = 48
SKY = np.random.default_rng(0).normal(0, 50, (3, NPIX))
RMS = np.linspace(1, 3, NPIX)
FACTOR = np.random.default_rng(1).normal(size=(2 * NPIX, 4 * NPIX))
DENSE = FACTOR @ FACTOR.T
BLOCKS = np.array([RMS**2, RMS, 2 + RMS])


def band(map=SKY[0], name="b", **options):
    return Band(name, map, **{"freq_ghz": 150.0, "fwhm_deg": 5.0, "rms": 1.0} | options)


def observed(one, part="I", **masks):
    return Dataset([one], **masks).observed(one, part)


@pytest.mark.parametrize("unit", ["K_CMB", "mK_CMB", "uK_CMB", "K_RJ", "mK_RJ", "uK_RJ", "MJy/sr"])
def test_every_noise_form_in_every_unit_gives_the_same_weights(unit):
    scale = uk_cmb_per(unit, 150.0)
    rms = RMS / scale
    forms = [{"rms": rms}, {"variance": rms**2}, {"inverse_variance": rms**-2}, {"hits": RMS**-2, "sigma0": 1 / scale}]
    for form in forms:
        found = observed(band(SKY[0] / scale, unit=unit, **{"rms": None} | form))
        assert_allclose(found.values[0], SKY[0], rtol=1e-7)
        assert_allclose(found.weight[0, 0], RMS**-2, rtol=1e-7)


def test_quantities_bring_their_own_units():
    one = band(SKY[0] * u.mK, rms=2e-6 * u.K, freq_ghz=1.5e5 * u.MHz, fwhm_deg=30 * u.arcmin)
    assert_allclose([one.rms, one.freq_ghz, one.fwhm_deg], [2, 150, 0.5])
    assert_allclose(one.map, 1e3 * SKY[0])
    assert band(SKY[0] * u.mK, rms=2.0).rms == 2000
    assert_allclose(band(SKY[0] * u.mK, unit="mK_RJ").map, SKY[0] * uk_cmb_per("mK_RJ", 150), rtol=1e-7)
    one = band(SKY[0] * u.kJy / u.sr, rms=None, inverse_variance=4 / (u.MJy / u.sr) ** 2)
    assert_allclose(np.append(one.map, one.rms), np.append(SKY[0] / 1e3, 0.5) * uk_cmb_per("MJy/sr", 150), rtol=1e-7)
    assert_allclose(band(list(SKY[1:] * u.mK), stokes="QU").map, 1e3 * SKY[1:])


@pytest.mark.parametrize(
    "hide",
    [
        lambda gap: {"map": np.where(gap, hp.UNSEEN, SKY[0]).astype(">f4")},
        lambda gap: {"map": np.where(gap, np.inf, SKY[0]).tolist()},
        lambda gap: {"map": np.ma.array(SKY[0], mask=gap)},
        lambda gap: {"map": hp.ma(np.where(gap, hp.UNSEEN, SKY[0]))},
        lambda gap: {"map": Masked(SKY[0] * u.uK, mask=gap)},
        lambda gap: {"map": np.ma.array(SKY[0] / 1e3 * u.mK, mask=gap), "rms": 1 * u.uK},
        lambda gap: {"rms": np.where(gap, hp.UNSEEN, 1)},
        lambda gap: {"rms": np.where(gap, np.inf, 1)},
        lambda gap: {"rms": None, "inverse_variance": 1.0 * ~gap},
        lambda gap: {"rms": None, "hits": 4 * ~gap, "sigma0": 2},
        lambda gap: {"rms": 1.0 * ~gap, "mask": ~gap},
    ],
)
def test_missing_pixels_carry_no_value_and_no_weight(hide):
    gap = np.arange(NPIX) % 5 == 0
    found = observed(band(**hide(gap)))
    assert_array_equal(found.used, ~gap)
    assert_allclose(found.values[0], SKY[0] * ~gap, rtol=1e-6)
    assert_allclose(found.weight[0, 0], 1.0 * ~gap)


def test_a_band_neither_changes_nor_shares_its_inputs():
    values = SKY[0].copy()
    one = band(values, unit="mK_CMB")
    assert_array_equal(values, SKY[0])
    values.flags.writeable = False
    assert not np.shares_memory(band(values).map, values)
    assert not one.map.flags.writeable


def test_masks_combine_and_a_pixel_needs_all_of_its_area():
    fine = np.ones(192)
    fine[hp.nest2ring(4, np.array([4 * 7, 4 * 9]))] = 0.4, 0.6
    coarse = np.arange(12) != 11
    sky = SKY.copy()
    sky[2, hp.nest2ring(2, 20)] = np.nan
    one = band(sky, stokes="IQU", mask=coarse)

    def left_out(part, **masks):
        return sorted(hp.ring2nest(2, np.flatnonzero(~observed(one, part, **masks).used)))

    assert left_out("I", mask=fine) == [7, 44, 45, 46, 47]
    assert left_out("QU", mask=fine) == [7, 20, 44, 45, 46, 47]
    assert left_out("QU", mask=fine, polarization_mask=np.arange(12) > 0) == [0, 1, 2, 3, 20, 44, 45, 46, 47]


def test_polarized_and_dense_noise():
    one = band(SKY, stokes="IQU", rms=[2, RMS, 4])
    assert_allclose(observed(one, "QU").weight[[0, 1], [0, 1]], [RMS**-2, np.full(NPIX, 1 / 16)])
    one = band(SKY, stokes="IQU", rms=2, qu_covariance=BLOCKS)
    assert_allclose(observed(one, "QU").weight.T, np.linalg.inv(BLOCKS[[[0, 1], [1, 2]]].T))
    used = np.arange(NPIX) % 3 > 0
    whole = np.block([[np.diag(RMS), np.zeros((NPIX, 2 * NPIX))], [np.zeros((2 * NPIX, NPIX)), DENSE]])
    for options in ({"rms": 2, "noise_covariance": DENSE}, {"rms": None, "noise_covariance": whole}):
        found = observed(band(SKY, stokes="IQU", unit="mK_CMB", **options), "QU", mask=used)
        assert found.weight is None
        assert_allclose(found.covariance, 1e6 * DENSE[np.tile(used, 2)][:, np.tile(used, 2)])


@pytest.mark.parametrize("noise", [{"qu_covariance": BLOCKS}, {"noise_covariance": DENSE}])
def test_drawn_noise_has_the_declared_covariance(noise):
    channel = Channel("b", freq_ghz=90, nside=2, fwhm_deg=0, stokes="QU", **noise)
    expected = (
        DENSE if "noise_covariance" in noise else np.block([[np.diag(BLOCKS[i + j]) for i in (0, 1)] for j in (0, 1)])
    )
    rng = np.random.default_rng(2)
    draws = np.array([channel.draw_noise(rng).ravel() for _ in range(300)])
    white = np.linalg.solve(np.linalg.cholesky(expected), draws.T)
    assert abs(white.var() - 1) < 4 * np.sqrt(2 / white.size)
    assert abs(np.mean(white[:NPIX] * white[NPIX:])) < 4 / np.sqrt(white.size / 2)


@pytest.mark.parametrize(
    "options",
    [
        {"rms": [1, 2, 3], "coord": "galactic", "polarization_mask": RMS > 2},
        {"rms": None, "hits": np.arange(NPIX), "sigma0": 3, "bandpass": Bandpass([140, 160], [1, 1], convention="lfi")},
        {"qu_covariance": BLOCKS, "fwhm_deg": None, "beam": hp.gauss_beam(0.1, 9, pol=True)},
        {"noise_covariance": DENSE, "pixel_window": False},
    ],
)
def test_arguments_rebuild_a_band_bit_for_bit(options):
    one = band(SKY, stokes="IQU", unit="mK_RJ", **options)
    again = Band(**one.arguments())
    for part in one.parts:
        assert_array_equal(again.transfer(8, part), one.transfer(8, part))
        for key, value in vars(observed(one, part)).items():
            assert_array_equal(getattr(observed(again, part), key), value)
    assert_array_equal(again.response, one.response)


def test_the_transfer_function_is_beam_times_window():
    beam = hp.gauss_beam(np.radians(5), 8, pol=True)
    for one in (band(SKY, stokes="IQU"), band(SKY, stokes="IQU", fwhm_deg=None, beam=beam.T[:2])):
        assert_allclose(one.transfer(8, "I"), beam[:, 0] * pixel_window(2, 8))
        assert_allclose(one.transfer(8, "QU"), beam[:, 1] * pixel_window(2, 8, polarization=True))
    with pytest.raises(InputError, match="ends at l = 8"):
        one.transfer(9, "I")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"map": np.ones(50)}, "not 12 Nside"),
        ({"map": SKY}, "3 row"),
        ({"map": "k.fits"}, "Band.read"),
        ({"map": SKY[0] * 1j}, "real numbers"),
        ({"map": SKY[0] * u.m}, "not a sky unit"),
        ({"map": SKY[0] * u.mK, "unit": "K_CMB"}, "Make the two agree"),
        ({"map": SKY[0] * np.nan}, "every pixel of I is missing"),
        ({"unit": "mK"}, "thermodynamic or antenna"),
        ({"rms": 0}, "positive"),
        ({"rms": np.nan}, "positive"),
        ({"rms": RMS - 1}, "zero or negative in 1 of"),
        ({"rms": -RMS}, "zero or negative"),
        ({"rms": np.ones(12)}, "48 pixels"),
        ({"rms": 1 * u.K**2}, "power 1"),
        ({"variance": 1}, "more than once"),
        ({"rms": None, "hits": RMS}, "go together"),
        ({"qu_covariance": BLOCKS}, "needs a band with"),
        ({"map": SKY, "stokes": "IQU", "qu_covariance": [1, 2, 1]}, "not positive definite"),
        ({"rms": None, "noise_covariance": np.ones((NPIX, NPIX))}, "not positive definite"),
        ({"rms": None, "noise_covariance": np.tril(DENSE[:NPIX, :NPIX])}, "not symmetric"),
        ({"rms": None, "noise_covariance": DENSE}, "side 48"),
        ({"map": SKY, "stokes": "IQU", "rms": None, "noise_covariance": np.eye(144) + 0.1}, "correlates I with"),
        ({"freq_ghz": 22.8e9}, "GHz"),
        ({"fwhm_deg": -1}, "fwhm_deg"),
        ({"fwhm_deg": None}, "either fwhm_deg"),
        ({"fwhm_deg": None, "beam": np.arange(9)}, "peaks at"),
        ({"mask": np.zeros(NPIX)}, "leaves no pixel"),
        ({"mask": np.arange(NPIX)}, "comparison"),
        ({"mask": np.ones(108)}, "do not nest"),
        ({"bandpass": Bandpass([20, 30], [1, 1], convention="lfi")}, "outside the bandpass"),
    ],
)
def test_a_wrong_band_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=f"^band 'b': (?!band).*{message}"):
        Dataset([band(**options)])


def test_bands_that_clash_are_refused():
    with pytest.raises(InputError, match="named 'K' and 'k'"):
        Dataset([band(name="K"), band(name="k")])
    with pytest.raises(InputError, match="'a' is in G and band 'c' is in C.*rotate"):
        Dataset([band(name="a", coord="G"), band(), band(name="c", coord="equatorial")])
    with pytest.raises(InputError, match="one or more Bands"):
        Dataset([])


@pytest.mark.parametrize("kind", ["band", "foreground"])
@pytest.mark.parametrize(
    "name", ["", "..", "../x", "a/b", "a\\b", "a b", "a'b", "a,b", "a\n", "é", "x" * 33, "NUL", "zarr.json", 30]
)
def test_unsafe_names_are_refused(kind, name):
    with pytest.raises(InputError, match=f"{kind} name"):
        check_name(kind, name)


def test_ordinary_names_pass():
    assert [check_name("band", name) for name in ("030", "22.8GHz", "LFI-30")] == ["030", "22.8GHz", "LFI-30"]
    assert check_name("template", "free-free") == "free-free"
    with pytest.raises(InputError, match="reserved"):
        check_name("foreground", "CMB")


def test_presets():
    assert [channel.name for channel in preset("WMAP", nside=4)] == ["K", "Ka", "Q", "V", "W"]
    assert [channel.stokes for channel in preset("planck", nside=4, stokes="IQU")] == ["IQU"] * 7 + ["I"] * 2
    channels = preset("litebird", nside=4, stokes="QU", fwhm_deg=2.0)
    assert len(channels) == 15 and {channel.fwhm_deg for channel in channels} == {2.0}
    depth = sum(channel.rms**-2 for channel in channels) ** -0.5 * hp.nside2resol(4, arcmin=True)
    assert round(depth, 1) == 2.2  # The mission's published total, in uK arcmin.
    with pytest.raises(InputError, match="no band 'X'"):
        preset("wmap", nside=4, bands=["X"])


def test_resampling_agrees_with_healpy():
    for nside in (1, 2, 8):
        assert_allclose(healpix.resample(SKY, nside), hp.ud_grade(SKY, nside))
    assert_allclose(healpix.resample(healpix.resample(SKY, 6), 2), SKY)

"""What an instrument does to the sky in one band."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fastgibbs.arrays import Booleans, Floats
from fastgibbs.data import beams
from fastgibbs.data.bandpass import HIGHEST_GHZ, LOWEST_GHZ, Bandpass, response_of, to_uk_cmb
from fastgibbs.data.names import check_name
from fastgibbs.data.noise import POWERS, Noise, parts_of
from fastgibbs.data.units import Unit, parse_unit, require_unit
from fastgibbs.data.values import about, as_mask, as_number, frozen, mask_at, unit_of
from fastgibbs.errors import InputError
from fastgibbs.healpix import check_nside

if TYPE_CHECKING:
    from fastgibbs.data.band import Band

_COORDS = {"G": "G", "GALACTIC": "G", "E": "E", "ECLIPTIC": "E"}
_COORDS |= dict.fromkeys(["C", "Q", "CELESTIAL", "EQUATORIAL", "ICRS", "FK5"], "C")


def as_coord(coord: object) -> str:
    """A coordinate system as "G", "E" or "C"."""
    text = str(coord).strip().upper()
    for name, letter in _COORDS.items():
        if text == name or (len(text) >= 3 and name.startswith(text)):
            return letter
    raise InputError(f'coordinates {coord!r:.40} are not known. Pass coord="G" (Galactic), "E" (ecliptic) or "C".')


def as_stokes(stokes: object) -> str:
    """The Stokes rows of a band."""
    text = str(stokes).upper()
    if text not in ("I", "QU", "IQU"):
        raise InputError(f'stokes must be "I", "QU" or "IQU", not {stokes!r:.40}.')
    return text


class Channel:
    """A band without a map: what `simulate` needs to know of an instrument.

    Parameters
    ----------
    name : str
        The band's name.
    nside : int
        The resolution of its maps.
    freq_ghz, rms, variance, inverse_variance, hits, sigma0, qu_covariance, noise_covariance
        As for `Band`.
    fwhm_deg, beam, pixel_window, unit, stokes, mask, polarization_mask, bandpass, coord
        As for `Band`.
    """

    def __init__(
        self,
        name: str,
        *,
        freq_ghz: float,
        nside: int,
        rms: Any = None,
        variance: Any = None,
        inverse_variance: Any = None,
        hits: Any = None,
        sigma0: Any = None,
        qu_covariance: Any = None,
        noise_covariance: Any = None,
        fwhm_deg: float | None = None,
        beam: Any = None,
        pixel_window: bool = True,
        unit: str = "uK_CMB",
        stokes: str = "I",
        mask: Any = None,
        polarization_mask: Any = None,
        bandpass: Bandpass | None = None,
        coord: str | None = None,
    ) -> None:
        self.name = check_name("band", name)
        with about(f"band {name!r}"):
            self.nside = check_nside(nside)
            self.stokes = as_stokes(stokes)
            self.coord = None if coord is None else as_coord(coord)
            self.freq_ghz = as_number(freq_ghz, "freq_ghz", "GHz", LOWEST_GHZ, HIGHEST_GHZ)
            self.bandpass = _checked_bandpass(bandpass, self.freq_ghz)
            self.response = response_of(self.freq_ghz, self.bandpass)

            if (fwhm_deg is None) == (beam is None):
                raise InputError("give either fwhm_deg= (a Gaussian beam; 0 for none) or beam= (a table of b_l).")
            self.fwhm_deg = None if fwhm_deg is None else as_number(fwhm_deg, "fwhm_deg", "deg", 0, 180)
            self.beam = None if beam is None else beams.as_beam(beam)
            if not isinstance(pixel_window, bool | np.bool_):
                raise InputError("pixel_window must be True or False. Multiply a window of your own into beam=.")
            self.pixel_window = bool(pixel_window)

            self.mask = self._own_mask(mask, "the mask")
            self.polarization_mask = self._own_mask(polarization_mask, "polarization_mask")
            forms = {"rms": rms, "variance": variance, "inverse_variance": inverse_variance, "hits": hits}
            forms |= {"sigma0": sigma0, "qu_covariance": qu_covariance, "noise_covariance": noise_covariance}
            given = {form: value for form, value in forms.items() if value is not None}
            default = require_unit(unit)
            self.noise = Noise.of(
                self.stokes, 12 * self.nside**2, given, lambda form: self._scale(given[form], form, default)
            )
            for part in self.parts:
                self.noise.check_positive(part, self.used(part))

    @property
    def parts(self) -> tuple[str, ...]:
        """Which of "I" and "QU" the band has."""
        return parts_of(self.stokes)

    @property
    def rms(self) -> float | Floats | None:
        """The white noise in uK_CMB, or None if a covariance gives all of the noise."""
        return self.noise.rms

    def transfer(self, lmax: int, part: str = "I") -> Floats:
        """The beam times the pixel window for l = 0 to `lmax`, of the part "I" or "QU"."""
        polarization = part == "QU"
        if self.beam is None:
            transfer = beams.gaussian_beam(self.fwhm_deg or 0.0, lmax, polarization=polarization)
        elif self.beam.shape[-1] > lmax:
            transfer = np.atleast_2d(self.beam)[-1 if polarization else 0, : lmax + 1].copy()
        else:
            raise InputError(
                f"band {self.name!r}: the beam ends at l = {self.beam.shape[-1] - 1}, below lmax = {lmax}. "
                "Lower lmax, or extend the beam (with zeros, if it has died away)."
            )
        if self.pixel_window:
            transfer *= beams.pixel_window(self.nside, lmax, polarization=polarization)
        if polarization:
            transfer[:2] = 0
        return transfer

    def mask_of(self, part: str) -> Booleans | None:
        """The band's own mask for a part."""
        return self.polarization_mask if part == "QU" and self.polarization_mask is not None else self.mask

    def used(self, part: str) -> Booleans:
        """The pixels of a part that have data and lie inside the band's own mask."""
        return self.noise.known(part) & mask_at(self.mask_of(part), self.nside)

    def draw_noise(self, rng: np.random.Generator) -> Floats:
        """A noise map in uK_CMB with the shape of the band's map, zero in the pixels that are not used."""
        with about(f"band {self.name!r}"):
            rows = np.concatenate([self.noise.draw(part, self.used(part), rng) for part in self.parts])
        return rows[0] if self.stokes == "I" else rows

    def observe(self, map: Any) -> "Band":
        """The band that holds `map` (uK_CMB) as this channel's observation. No beam or noise is added."""
        from fastgibbs.data.band import Band

        band = Band(map=map, **self._description())
        if band.nside != self.nside:
            raise InputError(f"band {self.name!r}: the map has Nside {band.nside}, and the channel {self.nside}.")
        return band

    def arguments(self) -> dict[str, Any]:
        """Keyword arguments that rebuild this object bit for bit."""
        return self._description() | {"nside": self.nside}

    def __repr__(self) -> str:
        beam = "tabulated beam" if self.fwhm_deg is None else f"{self.fwhm_deg:g} deg FWHM"
        return (
            f"<{type(self).__name__} {self.name!r}: {self.freq_ghz:g} GHz, {self.stokes}, Nside {self.nside}, {beam}>"
        )

    def _description(self) -> dict[str, Any]:
        own = ("name", "freq_ghz", "stokes", "fwhm_deg", "beam", "pixel_window", "bandpass", "coord")
        values = {key: getattr(self, key) for key in (*own, "mask", "polarization_mask")}
        values |= {key: getattr(self.noise, key) for key in ("rms", "qu_covariance", "noise_covariance")}
        return {key: value for key, value in values.items() if value is not None}

    def _own_mask(self, mask: Any, what: str) -> Booleans | None:
        return None if mask is None else frozen(mask_at(as_mask(mask, what), self.nside))

    def _scale(self, value: Any, form: str, default: Unit) -> float:
        """uK_CMB per unit of a noise argument, which is the map's unless the argument is a quantity."""
        text = unit_of(value)
        unit = default if text is None else parse_unit(text, POWERS[form])
        if unit is None:
            raise InputError(f"{form} is in {text!r}, which is not a sky unit to the power {POWERS[form]}.")
        return to_uk_cmb(unit.completed_by(default), self.freq_ghz, self.bandpass)


def _checked_bandpass(bandpass: object, freq_ghz: float) -> Bandpass | None:
    if bandpass is None:
        return None
    if not isinstance(bandpass, Bandpass):
        raise InputError("bandpass must be a Bandpass. Make one with Bandpass(...) or read_bandpass(...).")
    low, high = bandpass.edges_ghz
    if not low / 1.05 <= freq_ghz <= high * 1.05:
        raise InputError(
            f"freq_ghz = {freq_ghz:g} lies outside the bandpass, {low:g} to {high:g} GHz. Check that it is this "
            "band's, and in GHz."
        )
    return bandpass

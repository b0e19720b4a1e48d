"""One frequency map with its beam, noise and mask."""

import os
from typing import Any

import numpy as np

from fastgibbs.arrays import Booleans, Floats
from fastgibbs.data.bandpass import Bandpass, to_uk_cmb
from fastgibbs.data.channel import Channel, as_stokes
from fastgibbs.data.files.bands import band_arguments
from fastgibbs.data.names import check_name
from fastgibbs.data.noise import rows_of
from fastgibbs.data.units import EXAMPLES, Unit, parse_unit, require_unit
from fastgibbs.data.values import about, as_map, finite_pixels, frozen, unit_of
from fastgibbs.errors import InputError
from fastgibbs.healpix import nside_of


class Band(Channel):
    """One frequency map with its beam, noise and mask.

    Parameters
    ----------
    name : str
        Up to 32 letters, digits and ``_ . + -``.
    map : array_like
        A full-sky RING map, with one row for each of `stokes`. NaN, UNSEEN and masked entries are missing pixels.
    freq_ghz : float
        The frequency; with a bandpass, the nominal one.
    rms, variance, inverse_variance, hits : float or array_like
        White noise in one of these forms, in the map's unit: a number, a map, or one of either per Stokes row.
    sigma0 : float or array_like
        The noise of one observation, to go with `hits`.
    qu_covariance : array_like
        The rows QQ, QU and UU of each pixel's covariance. The white noise is then that of I alone.
    noise_covariance : array_like
        The dense covariance between all pixels, Stokes row by Stokes row.
    fwhm_deg : float
        The width of a Gaussian beam.
    beam : array_like
        In place of `fwhm_deg`, b_l from l = 0: one row, or rows for temperature and polarization.
    pixel_window : bool
        Whether the map also carries the pixel window of its Nside.
    unit : str
        "K", "mK" or "uK" followed by "_CMB" or "_RJ"; or "MJy/sr".
    stokes : {"I", "QU", "IQU"}
        The map's rows. Q and U follow the HEALPix (COSMO) sign convention.
    mask, polarization_mask : array_like
        True where this band is used. Q and U follow `mask` unless they have their own.
    bandpass : Bandpass
        Without one, the band sees `freq_ghz` alone.
    coord : {"G", "E", "C"}
        Galactic, ecliptic or equatorial coordinates, if known.

    Attributes
    ----------
    map : ndarray
        The map in uK_CMB, read-only, NaN where nothing is known.
    nside : int
    """

    def __init__(
        self,
        name: str,
        map: Any,
        *,
        freq_ghz: float,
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
        with about(f"band {check_name('band', name)!r}"):
            stokes = as_stokes(stokes)
            rows = np.atleast_2d(as_map(map))
            if len(rows) != len(stokes):
                raise InputError(
                    f'the map has {len(rows)} row(s), and stokes="{stokes}" needs {len(stokes)}. '
                    'Pass stokes="I", "QU" or "IQU" to match.'
                )
            map_unit = _map_unit(unit_of(map), unit)
            self.map: Floats = rows[0] if stokes == "I" else rows
            super().__init__(
                name,
                freq_ghz=freq_ghz,
                nside=nside_of(rows.shape[1]),
                rms=rms,
                variance=variance,
                inverse_variance=inverse_variance,
                hits=hits,
                sigma0=sigma0,
                qu_covariance=qu_covariance,
                noise_covariance=noise_covariance,
                fwhm_deg=fwhm_deg,
                beam=beam,
                pixel_window=pixel_window,
                unit=str(map_unit),
                stokes=stokes,
                mask=mask,
                polarization_mask=polarization_mask,
                bandpass=bandpass,
                coord=coord,
            )
            rows *= to_uk_cmb(map_unit, self.freq_ghz, self.bandpass)
        for part in self.parts:
            self.rows(part)[:, ~self.noise.known(part)] = np.nan
        frozen(self.map)

    @classmethod
    def read(cls, path: str | os.PathLike[str], *, name: str, **options: Any) -> "Band":
        """Read a band from a HEALPix FITS file (also gzipped) or a ``.npy`` file.

        The unit, ordering, coordinates and sign of U come from the header. So does the noise, if none is given and
        the file has covariance columns, or hit counts and `sigma0` is given.

        Parameters
        ----------
        path : path-like
        name : str
        field : int, str or list of them, optional
            The map's columns, if their names do not say which are I, Q and U.
        hdu : int or str, optional
            The extension, if not the first table.
        ordering : {"RING", "NESTED"}, optional
            In place of the header's. It also holds for noise and mask files that do not state their own.
        polcconv : {"COSMO", "IAU"}, optional
            The file's sign convention for U, in place of the header's.
        preset : str, optional
            An instrument whose band of this name gives the frequency, beam and noise that are not given.
        bandpass_convention : {"wmap", "lfi", "hfi"}, optional
            The convention of a `bandpass` file.
        **options
            Any argument of `Band`. Noise, masks, `beam` and `bandpass` may be paths, and noise and masks also
            ``(path, field)``.
        """
        with about(f"band {check_name('band', name)!r} ({os.path.basename(str(path))})"):
            return cls(name, **band_arguments(path, name, **options))

    def rows(self, part: str) -> Floats:
        """The map's rows (stokes, pixel) of the part "I" or "QU"."""
        return np.atleast_2d(self.map)[rows_of(self.stokes, part)]

    def used(self, part: str) -> Booleans:
        """The pixels of a part that have data and lie inside the band's own mask."""
        return super().used(part) & finite_pixels(self.rows(part))

    def rotate(self, coord: str) -> "Band":
        """The band in the coordinates "G", "E" or "C", with its noise, masks and polarization angles."""
        from fastgibbs.data.rotation import rotated_arguments

        with about(f"band {self.name!r}"):
            return Band(**rotated_arguments(self, coord))

    def arguments(self) -> dict[str, Any]:
        """Keyword arguments that rebuild this band bit for bit."""
        return self._description() | {"map": self.map}


def _map_unit(own: str | None, declared: object) -> Unit:
    """The unit of a map, which may be a quantity with a unit of its `own`."""
    unit = require_unit(declared)
    if own is None:
        return unit
    carried = parse_unit(own)
    if carried is None:
        raise InputError(f"the map is in {own!r}, which is not a sky unit. Convert it to one of {EXAMPLES}.")
    if declared != "uK_CMB" and not carried.agrees_with(unit):
        raise InputError(f"the map is a quantity in {own}, but unit={declared!r}. Make the two agree.")
    return carried.completed_by(unit)

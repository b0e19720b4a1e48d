"""The HEALPix grid: sizes, orderings and changes of resolution. Pixels are RING unless a name says otherwise."""

from math import isqrt
from numbers import Integral
from typing import Any

import ducc0
import numpy as np
from numpy.typing import NDArray

from fastgibbs.arrays import Floats, Integers
from fastgibbs.errors import InputError

MAX_NSIDE = 8192


def _grid(nside: int, ordering: str = "RING") -> Any:
    # ducc0's pixel functions are healpy's, without the second that healpy takes to import.
    return ducc0.healpix.Healpix_Base(int(nside), ordering)


def check_nside(nside: object, what: str = "nside") -> int:
    """Return `nside` as an int, or refuse it."""
    if isinstance(nside, bool) or not isinstance(nside, Integral) or not 1 <= int(nside) <= MAX_NSIDE:
        raise InputError(f"{what} must be a whole number from 1 to {MAX_NSIDE}, not {nside!r}.")
    return int(nside)


def nside_of(npix: int, what: str = "the map") -> int:
    """The Nside of a full-sky map with `npix` pixels."""
    nside = isqrt(npix // 12)
    if nside == 0 or 12 * nside**2 != npix:
        raise InputError(
            f"{what} has {npix} values, which is not 12 Nside^2. Give a full-sky HEALPix map, with NaN where "
            "nothing is known."
        )
    return check_nside(nside, f"the Nside of {what}")


def parent_pixels(nside: int, pixels: Integers, coarse_nside: int) -> Integers:
    """The pixel of a coarser grid that holds each of `pixels`."""
    if nside % coarse_nside:
        raise InputError(
            f"the pixels of Nside {nside} do not nest in those of Nside {coarse_nside}, which must divide it."
        )
    pixels = np.asarray(pixels, dtype=np.int64)
    if nside == coarse_nside:
        return pixels
    if nside & (nside - 1):
        return pixel_at(coarse_nside, _grid(nside).pix2vec(pixels).T)
    return _grid(coarse_nside, "NEST").nest2ring(_grid(nside, "NEST").ring2nest(pixels) // (nside // coarse_nside) ** 2)


def pixel_at(nside: int, directions: Floats) -> Integers:
    """The pixel that holds each direction, given with shape (3, point)."""
    return _grid(nside).vec2pix(np.ascontiguousarray(directions.T))


def neighbours(nside: int, pixels: Integers) -> Integers:
    """The eight neighbours (pixel, 8) of each pixel; a pixel with only seven stands in for its own eighth."""
    pixels = np.asarray(pixels, dtype=np.int64)
    around = _grid(nside).neighbors(pixels)
    return np.where(around < 0, pixels[:, None], around)


def resample(map: NDArray[Any], nside: int) -> NDArray[Any]:
    """Bring maps (last axis) to another Nside: the mean going down, a copy going up.

    A coarse pixel is NaN if any of its fine pixels is.
    """
    map = np.asarray(map)
    current = nside_of(map.shape[-1])
    if nside == current:
        return map.copy()
    if nside > current:
        return map[..., parent_pixels(nside, np.arange(12 * nside**2), current)]
    parents = parent_pixels(current, np.arange(map.shape[-1]), nside)
    sums = [np.bincount(parents, weights=row) for row in map.reshape(-1, map.shape[-1])]
    return np.reshape(sums, (*map.shape[:-1], -1)) / (current // nside) ** 2


def nested_to_ring(map: NDArray[Any]) -> NDArray[Any]:
    """Reorder NESTED maps (last axis) into RING."""
    nside = nside_of(map.shape[-1])
    if nside & (nside - 1):
        raise InputError(f"a map of Nside {nside} cannot be NESTED: that ordering needs a power of two.")
    return map.take(_grid(nside, "NEST").ring2nest(np.arange(map.shape[-1])), axis=-1)


def face_directions(x: Floats, y: Floats, *, polar: bool) -> Floats:
    """Unit vectors (..., 3) of points of a northern or an equatorial base pixel, whose x and y run from 0 to 1."""
    height = x + y - (0 if polar else 1)
    width = np.minimum(2 - height, 1)
    z = np.where(height > 1, 1 - width**2 / 3, 2 * height / 3)
    phi = np.pi / 4 * (x - y) / width
    sine = np.sqrt((1 - z) * (1 + z))
    return np.stack([sine * np.cos(phi), sine * np.sin(phi), z], axis=-1)

"""Priors on spectral parameters. A parameter that is given a prior is sampled."""

from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np

from fastgibbs import healpix
from fastgibbs.arrays import Floats, Integers
from fastgibbs.errors import InputError
from fastgibbs.model import arguments
from fastgibbs.model.arguments import settle

Regions = str | int | Integers


class Prior:
    """What all priors have.

    Attributes
    ----------
    bounds
        The lowest and the highest value.
    centre, sigma
        The most likely (or the middle) value, and the width of the Gaussian factor: numbers or maps.
    jeffreys
        Whether the density is multiplied by the Jeffreys factor.
    regions
        Which pixels share one value.
    """

    bounds: tuple[float, float]
    sigma: float | Floats
    jeffreys: bool
    regions: Regions

    @property
    def centre(self) -> float | Floats:
        return sum(self.bounds) / 2


@dataclass(frozen=True, eq=False)
class Gaussian(Prior):
    """A Gaussian prior, cut off at `bounds`.

    Parameters
    ----------
    mean, sigma
        Numbers, or RING maps for a prior that varies over the sky. A region takes the map's mean over its pixels.
    bounds
        The lowest and the highest value.
    jeffreys
        Multiply by the Jeffreys factor, the noise-weighted length of d(mixing)/d(parameter).
    regions
        "pixel" for a value in each pixel, "sky" for a single one, an Nside for one in each pixel of that grid, or a
        RING map of whole-number labels.
    """

    mean: float | Floats
    sigma: float | Floats
    _: KW_ONLY
    bounds: tuple[float, float]
    jeffreys: bool = True
    regions: Regions = "pixel"

    def __post_init__(self) -> None:
        mean, sigma = number_or_map(self.mean, "Gaussian: mean"), number_or_map(self.sigma, "Gaussian: sigma")
        low, high = _bounds(self.bounds, "Gaussian: bounds")
        if np.nanmin(sigma) <= 0:
            raise InputError(
                f"Gaussian: sigma must be positive, not {np.nanmin(sigma):g}. To fix a parameter, give it a number "
                "or a map in place of the prior."
            )
        if not np.any((mean >= low) & (mean <= high)):
            raise InputError(f"Gaussian: the mean ({np.nanmean(mean):g}) lies outside the bounds ({low:g}, {high:g}).")
        settle(self, mean=mean, sigma=sigma, bounds=(low, high))
        _settle_options(self, "Gaussian")

    @property
    def centre(self) -> float | Floats:
        return self.mean if isinstance(self.mean, float) else np.clip(self.mean, *self.bounds)


@dataclass(frozen=True, eq=False)
class Uniform(Prior):
    """A top-hat prior from `low` to `high`. `jeffreys` and `regions` are as for `Gaussian`."""

    low: float
    high: float
    _: KW_ONLY
    jeffreys: bool = True
    regions: Regions = "pixel"

    def __post_init__(self) -> None:
        low, high = _bounds((self.low, self.high), "Uniform: low and high")
        settle(self, low=low, high=high, bounds=(low, high), sigma=np.inf)
        _settle_options(self, "Uniform")


def number_or_map(value: Any, what: str) -> float | Floats:
    """A finite number, or a read-only HEALPix map with NaN where it has no value."""
    if isinstance(value, bool | str) or value is None or hasattr(value, "unit"):
        raise InputError(f"{what} must be a plain number or a HEALPix map, not {value!r:.60}.")
    values = arguments.array(np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else value, what)
    if values.ndim == 0:
        return arguments.number(float(values), what)
    if values.ndim != 1:
        raise InputError(f"{what} must be a number or one HEALPix map; its shape is {values.shape}.")
    healpix.nside_of(values.size, what)
    known = np.abs(values) < 1e30  # false for HEALPix's UNSEEN too
    if not known.any():
        raise InputError(f"{what} is a map without a single value.")
    return arguments.array(np.where(known, values, np.nan), what)


def _bounds(bounds: Any, what: str) -> tuple[float, float]:
    try:
        low, high = bounds
    except (TypeError, ValueError):
        raise InputError(f"{what} must be two numbers, not {bounds!r:.60}.") from None
    low, high = (arguments.number(value, f"{what}: each") for value in (low, high))
    if low >= high:
        raise InputError(f"{what} must rise, but are {low:g} and {high:g}.")
    return low, high


def _settle_options(prior: Prior, what: str) -> None:
    if not isinstance(prior.jeffreys, bool | np.bool_):
        raise InputError(f"{what}: jeffreys must be True or False, not {prior.jeffreys!r}.")
    settle(prior, jeffreys=bool(prior.jeffreys), regions=_regions(prior.regions, f"{what}: regions"))


def _regions(regions: Any, what: str) -> Regions:
    if isinstance(regions, str) and regions in ("pixel", "sky"):
        return regions
    if isinstance(regions, Integral):
        return healpix.check_nside(regions, f"{what}, as an Nside,")
    if np.ndim(regions) == 0:
        raise InputError(f'{what} must be "pixel", "sky", an Nside or a map of labels, not {regions!r}.')
    values = np.asarray(number_or_map(regions, what))
    if np.any(values % 1 > 0) or np.nanmax(values) > 2**53:
        raise InputError(f"{what}: the labels must be whole numbers.")
    labels = np.where(values >= 0, values, -1).astype(np.int64)
    labels.flags.writeable = False
    return labels

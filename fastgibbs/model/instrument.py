"""What is uncertain about the instrument."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from fastgibbs.arrays import Floats
from fastgibbs.errors import InputError
from fastgibbs.model import arguments
from fastgibbs.model.arguments import settle


@dataclass(frozen=True, eq=False)
class Gain:
    """Each of `bands` multiplies its whole signal by a gain with the prior N(1, `sigma`^2).

    At least one band of the data must keep a gain of one. The prior is cut off below zero.
    """

    bands: Sequence[str]
    _: KW_ONLY
    sigma: float

    def __post_init__(self) -> None:
        sigma = arguments.number(self.sigma, "Gain: sigma")
        if sigma <= 0:
            raise InputError(f"Gain: sigma must be positive, not {sigma}.")
        settle(self, bands=arguments.names(self.bands, "Gain: bands"), sigma=sigma)


@dataclass(frozen=True, eq=False)
class NoiseScale:
    """The noise of each of `bands` is a times the stated one, with p(a^2) ~ (a^2)^(-dof/2 - 1) exp(-dof / 2a^2).

    The prior weighs as much as `dof` pixels with the stated noise. It must be proper: where a model can fit one
    band exactly, a prior flat in log a would let that band's noise sink to zero.
    """

    bands: Sequence[str]
    _: KW_ONLY
    dof: float = 2.0

    def __post_init__(self) -> None:
        dof = arguments.number(self.dof, "NoiseScale: dof")
        if dof <= 0:
            raise InputError(f"NoiseScale: dof must be positive, not {dof}.")
        settle(self, bands=arguments.names(self.bands, "NoiseScale: bands"), dof=dof)


@dataclass(frozen=True, eq=False)
class BeamError:
    """The beam of `band` is b_l (1 + sum_i e_i modes[i, l]), and each e_i has the prior N(0, 1).

    `modes` holds fractional errors, one row for each mode, from l = 0.
    """

    band: str
    modes: Floats

    def __post_init__(self) -> None:
        arguments.one_band(self.band, "BeamError")
        modes = np.atleast_2d(arguments.array(self.modes, f"BeamError({self.band!r}): modes"))
        if modes.ndim != 2 or not modes.size or not np.isfinite(modes).all():
            raise InputError(f"BeamError({self.band!r}): modes must be finite, with the shape (mode, l).")
        settle(self, modes=modes)

    @property
    def bands(self) -> tuple[str, ...]:
        return (self.band,)


Uncertainty = Gain | NoiseScale | BeamError

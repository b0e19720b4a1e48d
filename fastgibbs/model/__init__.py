"""Frozen descriptions of the sky and the instrument; the numerics are in `fastgibbs.solver`."""

from fastgibbs.model.components import CMB, Dipole, Foreground, HarmonicForeground, InverseGamma, Monopole, Template
from fastgibbs.model.constraints import FixedOffset, LinearConstraint, OrthogonalOffsets
from fastgibbs.model.instrument import BeamError, Gain, NoiseScale
from fastgibbs.model.model import Model
from fastgibbs.model.priors import Gaussian, Prior, Uniform
from fastgibbs.model.seds import (
    SED,
    CurvedPowerLaw,
    CustomSED,
    FreeFree,
    ModifiedBlackbody,
    PowerLaw,
    SpinningDust,
    TabulatedSED,
)

__all__ = [
    "CMB",
    "SED",
    "BeamError",
    "CurvedPowerLaw",
    "CustomSED",
    "Dipole",
    "FixedOffset",
    "Foreground",
    "FreeFree",
    "Gain",
    "Gaussian",
    "HarmonicForeground",
    "InverseGamma",
    "LinearConstraint",
    "Model",
    "ModifiedBlackbody",
    "Monopole",
    "NoiseScale",
    "OrthogonalOffsets",
    "PowerLaw",
    "Prior",
    "SpinningDust",
    "TabulatedSED",
    "Template",
    "Uniform",
]

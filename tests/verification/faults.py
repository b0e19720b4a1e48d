"""Three classic mistakes, planted in the sampler so that the calibration can be seen to catch them."""

from math import isqrt

import numpy as np

from fastgibbs import sphere
from fastgibbs.sampling import outputs, spectrum
from fastgibbs.solver.emission import Parameter


def lost_root_two(monkeypatch):
    """Real and imaginary parts of m > 0 count as coefficients as they are. The transforms stay each other's adjoint."""
    to_complex, to_real = sphere.to_complex, sphere.to_real

    def rescaled(alm):
        return alm * np.where(np.arange(alm.shape[-1]) < isqrt(alm.shape[-1]), 1, np.sqrt(2))

    for module in (sphere, outputs):
        monkeypatch.setattr(module, "to_complex", lambda alm: to_complex(rescaled(alm)))
    monkeypatch.setattr(sphere, "to_real", lambda alm: rescaled(to_real(alm)))


def two_more_degrees_of_freedom(monkeypatch):
    """2l + 1 in place of the flat prior's 2l - 1, and likewise under a proper prior."""
    draw = spectrum.inverse_wishart
    monkeypatch.setattr(spectrum, "inverse_wishart", lambda dof, scale, rng: draw(dof + 2, scale, rng))


def dropped_jeffreys_factor(monkeypatch):
    initialize = Parameter.__init__

    def without_factor(self, *arguments, **options):
        initialize(self, *arguments, **options)
        self.jeffreys = False

    monkeypatch.setattr(Parameter, "__init__", without_factor)

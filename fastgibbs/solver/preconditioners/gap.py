"""What the missing measurements of one part add to the covariance of the a_lm."""

import numpy as np
from scipy import sparse

from fastgibbs import sphere
from fastgibbs.arrays import Booleans, Floats
from fastgibbs.solver import isotropic
from fastgibbs.solver.preconditioners.cholesky import lower_factor
from fastgibbs.solver.preconditioners.coverage import Coverage
from fastgibbs.solver.preconditioners.diagonal import width
from fastgibbs.solver.preconditioners.inpainting import Inpainting

# A temperature field that starts at or below this multipole has its absent modes treated exactly.
_HIGHEST_START = 12


class Gap:
    """Y' Cov(missing | observed) Y on the channels' a_lm, with Y the synthesis of the missing measurements.

    A tile cannot tell from its neighbours that a field has no monopole or dipole. So the tiles are given a spectrum
    that has them, and the result is conditioned on their being zero.
    """

    def __init__(self, coverage: Coverage, cl: Floats, transform_threads: int, threads: int) -> None:
        lmax, missing = len(cl) - 1, coverage.missing
        _, self._stokes, self._channels, rows = coverage.transfer.shape
        self.transfer = coverage.transfer.transpose(0, 2, 1, 3).reshape(lmax + 1, -1, rows)
        filled, absent = _with_lowest_modes(cl, coverage)
        self._factor = Inpainting(coverage, coverage.transfer @ filled[:, None] @ coverage.transfer.mT, threads)
        pixels, site = np.unique(missing.pixels[self._factor.order], return_inverse=True)
        self._transform = sphere.Transform.onto(
            coverage.nside, lmax, pixels, spin=coverage.spin, threads=transform_threads
        )
        loadings = missing.loadings[self._factor.order].mT.reshape(site.size, -1)
        number, component = np.nonzero(loadings)
        self._measure = sparse.csr_array(
            (loadings[number, component], (number, component * pixels.size + site[number])),
            shape=(site.size, loadings.shape[1] * pixels.size),
        )
        self._spread = self._measure.T.tocsr()
        self._known = self._known_directions(coverage, filled, absent)

    def apply(self, alm: Floats) -> Floats:
        """Multiply the channels' a_lm, (channel and mode, coefficient)."""
        white = self._whiten(alm)
        white -= (self._known @ white) @ self._known
        maps = (self._spread @ self._factor.times(white)).reshape(self._channels, self._stokes, -1)
        return np.concatenate([self._transform.adjoint(one) for one in maps])

    def _whiten(self, alm: Floats) -> Floats:
        """L' Y times the channels' a_lm."""
        maps = [self._transform.synthesize(one) for one in alm.reshape(self._channels, self._stokes, -1)]
        return self._factor.transposed_times(self._measure @ np.concatenate(maps, axis=None))

    def _known_directions(self, coverage: Coverage, filled: Floats, absent: Booleans) -> Floats:
        """Q such that L (1 - Q' Q) L' is the covariance given that the absent modes are zero."""
        ell = sphere.multipoles(len(filled) - 1)
        coefficient, row = np.nonzero(absent[ell])
        root = isotropic.root(filled)
        half = root @ width(coverage.precision, root)
        full_sky = half @ half.mT
        responses = np.empty((row.size, self._measure.shape[0]))
        for response, i, r in zip(responses, coefficient, row, strict=True):
            alm = np.zeros((self.transfer.shape[1], ell.size))
            alm[:, i] = self.transfer[ell[i]] @ full_sky[ell[i], r]
            response[:] = self._whiten(alm)
        covariance = full_sky[ell[coefficient, None], row[:, None], row] * (coefficient[:, None] == coefficient)
        return np.linalg.solve(lower_factor(covariance + responses @ responses.T), responses)


def _with_lowest_modes(cl: Floats, coverage: Coverage) -> tuple[Floats, Booleans]:
    """The spectrum with each temperature row continued down to l = 0, and the (ell, row) that this adds."""
    filled, absent = cl.copy(), np.zeros(cl.shape[:2], dtype=bool)
    if coverage.spin == 0:
        for row in np.flatnonzero(coverage.transfer.any(axis=(0, 1, 2))):
            if (first := int(np.argmax(cl[:, row, row] > 0))) <= _HIGHEST_START:
                filled[:first, row, row], absent[:first, row] = cl[first, row, row], True
    return filled, absent

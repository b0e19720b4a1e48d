"""The exact Gaussian likelihood of a masked map. It uses healpy, NumPy and SciPy, and nothing from fastgibbs."""

import healpy as hp
import numpy as np
from scipy.linalg import cho_factor, cho_solve


def harmonics(nside, lmax, mode, used):
    """The maps (pixel, harmonic) of each real, orthonormal T, E or B harmonic with l >= 2, and their multipoles."""
    columns, ells = [], []
    for index, (ell, m) in enumerate(zip(*hp.Alm.getlm(lmax), strict=True)):
        for value in ([1.0] if m == 0 else [0.5**0.5, 0.5**0.5 * 1j]) if ell >= 2 else []:
            alm = np.zeros((3, hp.Alm.getsize(lmax)), complex)
            alm["TEB".index(mode), index] = value
            maps = [hp.alm2map(alm[0], nside)] if mode == "T" else hp.alm2map_spin(alm[1:], nside, 2, lmax)
            columns.append(np.concatenate([one[used] for one in maps]))
            ells.append(ell)
    return np.transpose(columns), np.array(ells)


class PixelLikelihood:
    """ln L of data with the covariance `fixed + amplitude * basis @ diag(variance) @ basis.T`."""

    def __init__(self, data, fixed, basis):
        weighted = cho_solve(cho_factor(fixed), basis)
        self.fisher, self.projection = basis.T @ weighted, data @ weighted

    def along(self, amplitudes, variance):
        """By the Woodbury identity, one eigendecomposition serves every amplitude."""
        root = np.sqrt(variance)
        values, vectors = np.linalg.eigh(self.fisher * np.outer(root, root))
        power = ((root * self.projection) @ vectors) ** 2
        stretch = 1 + np.outer(amplitudes, values)
        return (amplitudes * (power / stretch).sum(axis=1) - np.log(stretch).sum(axis=1)) / 2


def direct(data, covariance):
    """ln L from the covariance itself."""
    factor = cho_factor(covariance)
    return -data @ cho_solve(factor, data) / 2 - np.log(np.diag(factor[0])).sum()

"""The weighting kernel in plain NumPy."""

import numpy as np


def weigh(weight, mixing, maps, normals=None):
    """The amplitudes (amplitude, pixel), N^-1 times what they leave, and chi^2."""
    gram = np.einsum("kbp,bstp,jbp->pksjt", mixing, weight, mixing)
    gram = gram.reshape(len(gram), *2 * [len(mixing) * maps.shape[1]])
    pull = np.einsum("kbp,bstp,btp->pks", mixing, weight, maps).reshape(len(gram), -1, 1)
    fit = np.linalg.solve(gram, pull)
    if normals is not None:
        fit += np.linalg.solve(np.linalg.cholesky(gram).mT, normals.T[..., None])
    amplitudes = fit[..., 0].T
    left = maps - np.einsum("kbp,ksp->bsp", mixing, amplitudes.reshape(len(mixing), *maps.shape[1:]))
    weighted = np.einsum("bstp,btp->bsp", weight, left)
    return amplitudes, weighted, np.einsum("bsp,bsp->p", left, weighted)

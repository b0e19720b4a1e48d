"""Direct integration over an amplitude and a power-law index in every pixel."""

import numpy as np
from scipy.special import logsumexp

from tests.verification.oracles.sky import power_law


def log_index_prior(beta, freqs, rms, *, jeffreys, gaussian=None, nu0_ghz=None):
    """Up to a constant: a top hat, times the paper's Jeffreys factor and a Gaussian (mean, sigma) if asked."""
    nu0_ghz = nu0_ghz or freqs[0]
    log_prior = np.zeros_like(beta)
    if jeffreys:
        slope = power_law(nu0_ghz, beta[..., None])(freqs) * np.log(freqs / nu0_ghz)
        log_prior += np.log(np.linalg.norm(slope / rms, axis=-1))
    if gaussian:
        log_prior -= ((beta - gaussian[0]) / gaussian[1]) ** 2 / 2
    return log_prior


def log_evidence(maps, freqs, rms, beta, log_prior, *, determinant=True):
    """The log likelihood of maps (band, pixel), each pixel's flat amplitude and gridded index integrated out.

    Without the determinant, the amplitudes have their Jeffreys prior.
    """
    mixing = power_law(freqs[0], beta[:, None])(freqs) / rms
    length = np.linalg.norm(mixing, axis=1)
    ends = np.log(np.r_[0.5, np.ones(beta.size - 2), 0.5])
    log_weight = log_prior + ends - determinant * np.log(length)
    total = 0.0
    for whitened in np.array_split(maps.T / rms, max(1, maps.shape[1] // 64)):
        chi2 = (whitened**2).sum(axis=1, keepdims=True) - (whitened @ (mixing.T / length)) ** 2
        total += logsumexp(log_weight - chi2 / 2, axis=1).sum()
    return total

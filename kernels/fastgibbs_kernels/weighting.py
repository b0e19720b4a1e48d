"""Noise weighting in pixel space, with the pixel amplitudes eliminated.

In each pixel W = N^-1 - N^-1 G (G' N^-1 G)^-1 G' N^-1. The arrays are weight N^-1 (band, stokes, stokes, pixel),
mixing G (foreground, band, pixel), and maps (band, stokes, pixel); amplitudes run over foregrounds, then Stokes.
Pixels go in blocks that stay in cache, and every innermost loop runs over pixels, so that it vectorizes.
"""

import numpy as np
from numba import njit

_BLOCK = 256
_inline = njit(inline="always", fastmath={"contract"}, error_model="numpy")
_kernel = njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")


@_inline
def _add(out: np.ndarray, sign: float, a: np.ndarray, b: np.ndarray) -> None:
    for p in range(a.size):
        out[p] += sign * a[p] * b[p]


@_inline
def _product(out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    for p in range(a.size):
        out[p] = a[p] * b[p]


@_kernel
def factor_gram(weight: np.ndarray, mixing: np.ndarray, factor: np.ndarray, start: int, stop: int) -> None:
    """Fill the zeroed `factor` with the Cholesky factor of G' N^-1 G, its diagonal inverted.

    A pixel without data gets a zero pivot, which gives it zero amplitudes and no weight.
    """
    bands, stokes = weight.shape[:2]
    scratch = np.empty(_BLOCK)
    for a in range(start, stop, _BLOCK):
        z = min(a + _BLOCK, stop)
        for i in range(len(factor)):
            for j in range(i + 1):
                entry = factor[i, j, a:z]
                for band in range(bands):
                    _product(scratch, mixing[i // stokes, band, a:z], mixing[j // stokes, band, a:z])
                    _add(entry, 1.0, weight[band, i % stokes, j % stokes, a:z], scratch)
                for k in range(j):
                    _add(entry, -1.0, factor[i, k, a:z], factor[j, k, a:z])
                pivot = factor[j, j, a:z]
                if j < i:
                    for p in range(z - a):
                        entry[p] *= pivot[p]
                else:
                    for p in range(z - a):
                        entry[p] = 0.0 if entry[p] <= 0.0 else 1.0 / np.sqrt(entry[p])


@_kernel
def weigh(
    weight: np.ndarray,
    mixing: np.ndarray,
    factor: np.ndarray,
    maps: np.ndarray,
    normals: np.ndarray,
    weighted: np.ndarray,
    amplitudes: np.ndarray,
    chi2: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fit amplitudes c to `maps` m, and fill `weighted` with N^-1 (m - G c), which is W m.

    Standard `normals` (amplitude, pixel) turn the fit into a draw. `amplitudes` gets c, and `chi2` each pixel's
    (m - G c)' N^-1 (m - G c). Any of those three may be empty, which skips it.
    """
    bands, stokes = weight.shape[:2]
    count = len(factor)
    fit, left, scratch = np.empty((count, _BLOCK)), np.empty((stokes, _BLOCK)), np.empty(_BLOCK)
    for a in range(start, stop, _BLOCK):
        z = min(a + _BLOCK, stop)
        fit[:] = 0.0
        for band in range(bands if count else 0):
            for s in range(stokes):
                _product(scratch, weight[band, s, 0, a:z], maps[band, 0, a:z])
                for t in range(1, stokes):
                    _add(scratch, 1.0, weight[band, s, t, a:z], maps[band, t, a:z])
                for k in range(len(mixing)):
                    _add(fit[k * stokes + s], 1.0, mixing[k, band, a:z], scratch)
        _solve(factor, normals, fit, a, z)
        for i in range(len(amplitudes)):
            _copy(amplitudes[i, a:z], fit[i, : z - a])
        for band in range(bands):
            for s in range(stokes):
                _copy(left[s], maps[band, s, a:z])
                for k in range(len(mixing)):
                    _add(left[s], -1.0, mixing[k, band, a:z], fit[k * stokes + s])
            for s in range(stokes):
                out = weighted[band, s, a:z]
                _product(out, weight[band, s, 0, a:z], left[0])
                for t in range(1, stokes):
                    _add(out, 1.0, weight[band, s, t, a:z], left[t])
                if chi2.size:
                    _add(chi2[a:z], 1.0, out, left[s])


@_inline
def _copy(out: np.ndarray, a: np.ndarray) -> None:
    for p in range(a.size):
        out[p] = a[p]


@_inline
def _scale(out: np.ndarray, a: np.ndarray) -> None:
    for p in range(a.size):
        out[p] *= a[p]


@_inline
def _solve(factor: np.ndarray, normals: np.ndarray, fit: np.ndarray, a: int, z: int) -> None:
    """Replace `fit` by L^-T (L^-1 fit + normals)."""
    for i in range(len(factor)):
        for j in range(i):
            _add(fit[i], -1.0, factor[i, j, a:z], fit[j])
        _scale(fit[i], factor[i, i, a:z])
    for i in range(len(normals)):
        row, noise = fit[i], normals[i, a:z]
        for p in range(z - a):
            row[p] += noise[p]
    for i in range(len(factor) - 1, -1, -1):
        for j in range(i + 1, len(factor)):
            _add(fit[i], -1.0, factor[j, i, a:z], fit[j])
        _scale(fit[i], factor[i, i, a:z])


@_kernel
def spread(factor: np.ndarray, sky: np.ndarray, maps: np.ndarray) -> None:
    """Add `sky` (stokes, pixel) to each band of `maps`, times `factor` (band, 1 or pixel)."""
    for band in range(len(maps)):
        for s in range(len(sky)):
            _add_scaled(maps[band, s], factor[band], sky[s])


@_kernel
def gather(factor: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """The transpose of `spread`."""
    sky = np.zeros(maps.shape[1:])
    for band in range(len(maps)):
        for s in range(len(sky)):
            _add_scaled(sky[s], factor[band], maps[band, s])
    return sky


@_inline
def _add_scaled(out: np.ndarray, factor: np.ndarray, values: np.ndarray) -> None:
    if factor.size > 1:
        _add(out, 1.0, factor, values)
    elif factor[0] != 0.0:
        scale = factor[0]
        for p in range(values.size):
            out[p] += scale * values[p]


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def overlaps(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right.T for a few long rows, a shape at which BLAS is five times slower."""
    result = np.zeros((len(left), len(right)))
    for a in range(0, left.shape[1], 4 * _BLOCK):
        for i in range(len(left)):
            for j in range(len(right)):
                x, y, total = left[i, a : a + 4 * _BLOCK], right[j, a : a + 4 * _BLOCK], 0.0
                for p in range(x.size):
                    total += x[p] * y[p]
                result[i, j] += total
    return result

"""Emission laws as P(x) exp(Q(x)), with P and Q sparse Chebyshev series in the spectral parameters x."""

import numpy as np

from fastgibbs_kernels.elementary import exp, inline, kernel

_LANES = 256


@kernel
def evaluate(
    points: np.ndarray, box: np.ndarray, orders: np.ndarray, factor: np.ndarray, exponent: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` (band, point) for `points` (parameter, point) within `box` (parameter, 2).

    `factor` and `exponent` (band, term) are the coefficients of P and Q. Term i is the product over parameters of
    the Chebyshev polynomials of `orders[i]`, and term 0 is the constant.
    """
    chebyshev = np.ones((len(points), max(orders.max(), 1) + 1, _LANES))
    basis, sums = np.ones((len(orders), _LANES)), np.empty((2, _LANES))
    for start in range(0, points.shape[1], _LANES):
        size = min(_LANES, points.shape[1] - start)
        for d in range(len(points)):
            _recur(points[d, start : start + size], box[d, 0], box[d, 1], orders[:, d].max(), chebyshev[d])
        for term in range(1, len(orders)):
            for p in range(_LANES):
                basis[term, p] = chebyshev[0, orders[term, 0], p]
            for d in range(1, len(points)):
                order = orders[term, d]
                for p in range(_LANES if order else 0):
                    basis[term, p] *= chebyshev[d, order, p]
        for band in range(len(out)):
            _combine(factor[band], basis, sums[0])
            _combine(exponent[band], basis, sums[1])
            row = out[band, start : start + size]
            for p in range(size):
                row[p] = sums[0, p] * exp(sums[1, p])


@inline
def _recur(values: np.ndarray, low: float, high: float, degree: int, chebyshev: np.ndarray) -> None:
    centre, scale = (low + high) / 2, 2 / (high - low)
    for p in range(values.size):
        chebyshev[1, p] = (values[p] - centre) * scale
    for n in range(2, degree + 1):
        x, before, last, new = chebyshev[1], chebyshev[n - 2], chebyshev[n - 1], chebyshev[n]
        for p in range(_LANES):
            new[p] = 2 * x[p] * last[p] - before[p]


@kernel
def _combine(coefficients: np.ndarray, basis: np.ndarray, out: np.ndarray) -> None:
    constant, count = coefficients[0], coefficients.size
    while count > 1 and coefficients[count - 1] == 0.0:
        count -= 1
    for p in range(_LANES):
        out[p] = constant
    # Four terms to a pass save most of the stores.
    grouped = count - (count - 1) % 4
    for i in range(1, grouped, 4):
        a, b, c, d = coefficients[i], coefficients[i + 1], coefficients[i + 2], coefficients[i + 3]
        rows = basis[i : i + 4]
        for p in range(_LANES):
            out[p] += a * rows[0, p] + b * rows[1, p] + c * rows[2, p] + d * rows[3, p]
    for i in range(grouped, count):
        a, row = coefficients[i], basis[i]
        for p in range(_LANES):
            out[p] += a * row[p]

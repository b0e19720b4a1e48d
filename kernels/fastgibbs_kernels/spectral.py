"""The log density of a spectral parameter at trial values, from a table of the mixing there.

A table has the shape (band, trial, column). Entries go in blocks, and every innermost loop runs over a block.
"""

import numpy as np

from fastgibbs_kernels.elementary import inline, kernel, log

_LANES = 128
_TINY = 1e-300
# The share of a foreground's information that the others may take before what is left is rounding error.
_LEAST_LEFT = 1e-14


@kernel
def sum_squares(table: np.ndarray, weight: np.ndarray, pixels: np.ndarray, out: np.ndarray) -> None:
    """out[trial, i] = sum over bands of weight[band, pixels[i]] table[band, trial, i or 0]^2."""
    local = np.empty((len(table), _LANES))
    for start in range(0, pixels.size, _LANES):
        stop = min(start + _LANES, pixels.size)
        _gather(weight, pixels[start:stop], local)
        for trial in range(len(out)):
            row = out[trial, start:stop]
            for p in range(row.size):
                row[p] = 0.0
            for band in range(len(table)):
                if table.shape[2] == 1:
                    square = table[band, trial, 0] ** 2
                    for p in range(row.size):
                        row[p] += square * local[band, p]
                else:
                    values = table[band, trial, start:stop]
                    for p in range(row.size):
                        row[p] += values[p] * values[p] * local[band, p]


@kernel
def half_log(values: np.ndarray) -> None:
    """Replace `values` by the log of their root. A value of zero, as in a pixel without data, gives a constant."""
    flat = values.reshape(-1)
    for p in range(flat.size):
        flat[p] = 0.5 * log(flat[p] + _TINY)


@kernel
def _gather(source: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    """Copy columns of `source` to the first lanes of `out`."""
    consecutive = True
    for p in range(indices.size):
        consecutive &= indices[p] == indices[0] + p
    for row in range(len(source)):
        if consecutive:
            values = source[row, indices[0] :]
            for p in range(indices.size):
                out[row, p] = values[p]
        else:
            for p in range(indices.size):
                out[row, p] = source[row, np.uintp(indices[p])]


@kernel
def add_likelihood(
    table: np.ndarray,
    columns: np.ndarray,
    pixels: np.ndarray,
    linear: np.ndarray,
    quadratic: np.ndarray,
    coupling: np.ndarray,
    marginal: bool,
    volume: float,
    out: np.ndarray,
) -> None:
    """Add to out[trial, i] the log likelihood of pixel `pixels[i]` for the mixing m = table[:, trial, columns[i]].

    With one or two amplitudes (s, t), and sums over bands b and over the amplitudes k that are already eliminated,

        y_s = sum_b m_b linear[b, s],    B_ks = sum_b m_b coupling[k, b, s],
        A_st = sum_b m_b^2 quadratic[b, s, t] - sum_k B_ks B_kt.

    It is y - A / 2 for an amplitude of one, and y' A^-1 y / 2 - volume log|A| / 2 if `marginal`.
    """
    bands, trials, _ = table.shape
    stokes, others, size = linear.shape[1], len(coupling), linear.shape[2]
    mixing = np.zeros((bands, trials, _LANES))
    local_linear = np.zeros((bands, stokes, _LANES))
    local_quadratic = np.zeros((bands, stokes * stokes, _LANES))
    local_coupling = np.zeros((others, bands, stokes, _LANES))
    y, a, b = np.empty((2, _LANES)), np.empty((4, _LANES)), np.empty((2, _LANES))
    taken, result = np.zeros((3, _LANES)), np.empty(_LANES)
    shared = -1  # the column that fills every lane of `mixing`
    for start in range(0, pixels.size, _LANES):
        block, chosen = pixels[start : start + _LANES], columns[start : start + _LANES]
        if not _all_equal(chosen):
            _gather(table.reshape(bands * trials, -1), chosen, mixing.reshape(-1, _LANES))
            shared = -1
        elif chosen[0] != shared:
            shared = chosen[0]
            _gather(table.reshape(bands * trials, -1), np.full(_LANES, shared), mixing.reshape(-1, _LANES))
        _gather(linear.reshape(-1, size), block, local_linear.reshape(-1, _LANES))
        _gather(quadratic.reshape(-1, size), block, local_quadratic.reshape(-1, _LANES))
        for k in range(others):
            _gather(coupling[k].reshape(-1, size), block, local_coupling[k].reshape(-1, _LANES))
        for trial in range(trials):
            for s in range(stokes):
                _project(mixing, trial, False, local_linear, s, y[s])
            for s in range(stokes * stokes):
                if s != 2:
                    _project(mixing, trial, True, local_quadratic, s, a[s])
            for k in range(others):
                for s in range(stokes):
                    _project(mixing, trial, False, local_coupling[k], s, b[s])
                _take(b, stokes, k > 0, taken)
            if not marginal:
                for p in range(_LANES):
                    result[p] = y[0, p] - 0.5 * (a[0, p] - taken[0, p])
            elif stokes == 1:
                _integrate_one(y, a, taken, volume, result)
            else:
                _integrate_two(y, a, taken, volume, result)
            row = out[trial, start : start + _LANES]
            for p in range(block.size):
                row[p] += result[p]


@inline
def _all_equal(values: np.ndarray) -> bool:
    equal = True
    for p in range(values.size):
        equal &= values[p] == values[0]
    return equal


@kernel
def _project(mixing: np.ndarray, trial: int, square: bool, terms: np.ndarray, row: int, out: np.ndarray) -> None:
    """out = sum over bands of the mixing, or its square, times terms[band, row]."""
    for p in range(_LANES):
        out[p] = 0.0
    for band in range(len(mixing)):
        m, term = mixing[band, trial], terms[band, row]
        if square:
            for p in range(_LANES):
                out[p] += m[p] * m[p] * term[p]
        else:
            for p in range(_LANES):
                out[p] += m[p] * term[p]


@kernel
def _take(b: np.ndarray, stokes: int, add: bool, taken: np.ndarray) -> None:
    """Set `taken` to the upper triangle of B B', or add that."""
    for entry in range(2 * stokes - 1):
        left, right, out = b[entry // 2], b[(entry + 1) // 2], taken[entry]
        for p in range(_LANES):
            out[p] = left[p] * right[p] + (out[p] if add else 0.0)


@inline
def _pivot(left: float, whole: float) -> float:
    least = _LEAST_LEFT * whole + 1e-150
    return least if left < least else left


@kernel
def _integrate_one(y: np.ndarray, a: np.ndarray, taken: np.ndarray, volume: float, out: np.ndarray) -> None:
    for p in range(_LANES):
        pivot = _pivot(a[0, p] - taken[0, p], a[0, p])
        out[p] = 0.5 * (y[0, p] * y[0, p] / pivot - volume * log(pivot))


@kernel
def _integrate_two(y: np.ndarray, a: np.ndarray, taken: np.ndarray, volume: float, out: np.ndarray) -> None:
    for p in range(_LANES):
        first, cross = _pivot(a[0, p] - taken[0, p], a[0, p]), a[1, p] - taken[1, p]
        inverse = 1.0 / first
        second = _pivot(a[3, p] - taken[2, p] - cross * cross * inverse, a[3, p])
        rest = y[1, p] - cross * inverse * y[0, p]
        out[p] = 0.5 * (y[0, p] * y[0, p] * inverse + rest * rest / second - volume * log(first * second))

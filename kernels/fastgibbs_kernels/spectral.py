"""The log density of a spectral parameter at trial values, from a table of the mixing there.

A table has the shape (band, trial, column). Entries go in blocks, and every innermost loop runs over a block.
"""

import numpy as np

from fastgibbs_kernels.elementary import LANES, combine, inline, kernel, log, part

_TINY = 1e-300
# The least share of a foreground's information that the others leave it; less is rounding error.
_LEAST_LEFT = 1e-14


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

        y_s = sum_b m_b linear[b, s],    B_ks = sum_b m_b coupling[b, k, s],
        A_st = sum_b m_b^2 quadratic[b, s, t] - sum_k B_ks B_kt.

    It is y - A / 2 for an amplitude of one, and y' A^-1 y / 2 - volume log|A| / 2 if `marginal`. The last two indices
    of `quadratic` and of `coupling` come merged, so that all three arrays are (band, row, pixel).
    """
    bands, stokes, _ = linear.shape
    # One sum over bands for each row of `linear`, `coupling` and `quadratic`, in that order.
    plain = stokes + coupling.shape[1]
    terms, sums = np.zeros((plain + stokes**2, bands, LANES)), np.empty((plain + stokes**2, LANES))
    y, b, a = sums[:stokes], sums[stokes:plain], sums[plain:]
    mixing, common, every = np.zeros((bands, LANES)), np.empty(bands), _count(bands)
    taken, result = np.zeros((3, LANES)), np.empty(LANES)
    for start in range(0, pixels.size, LANES):
        block, chosen, row = pixels[start : start + LANES], columns[start : start + LANES], 0
        for source in (linear, coupling, quadratic):
            for i in range(source.shape[1]):
                _gather(source, i, block, terms[row])
                row += 1
        shared = _rises_by(chosen, np.intp(0))
        for trial in range(len(out)):
            if shared:
                for band in range(bands):
                    common[band] = table[band, trial, chosen[0]]
            else:
                _gather(table, trial, chosen, mixing)
            for row in range(len(sums)):
                if row == plain + 2:  # A is symmetric
                    continue
                if shared:
                    for band in range(bands if row == plain else 0):
                        common[band] *= common[band]
                    combine(common, terms[row], every, sums[row])
                else:
                    _dot(mixing, row >= plain, terms[row], sums[row])
            _multiply(b, stokes, taken)
            if not marginal:
                for p in range(LANES):
                    result[p] = y[0, p] - 0.5 * (a[0, p] - taken[0, p])
            elif stokes == 1:
                _integrate_one(y, a, taken, volume, result)
            else:
                _integrate_two(y, a, taken, volume, result)
            line = out[trial, start : start + LANES]
            for p in range(block.size):
                line[p] += result[p]


@kernel
def sum_squares(table: np.ndarray, weight: np.ndarray, pixels: np.ndarray, out: np.ndarray) -> None:
    """out[trial, i] = sum over bands of weight[band, 0, pixels[i]] table[band, trial, i or 0]^2."""
    bands = len(table)
    local, squares, every, result = np.zeros((bands, LANES)), np.empty(bands), _count(bands), np.empty(LANES)
    for start in range(0, pixels.size, LANES):
        _gather(weight, np.intp(0), pixels[start : start + LANES], local)
        for trial in range(len(out)):
            line = out[trial, start : start + LANES]
            if table.shape[2] == 1:
                for band in range(bands):
                    squares[band] = table[band, trial, 0] * table[band, trial, 0]
                combine(squares, local, every, result)
            else:
                for band in range(bands):
                    values = table[band, trial, start : start + LANES]
                    for p in range(line.size):
                        result[p] = values[p] * values[p] * local[band, p] + (result[p] if band else 0.0)
            for p in range(line.size):
                line[p] = result[p]


@kernel
def half_log(values: np.ndarray) -> None:
    """Replace flat `values` by the log of their root. A zero, as in a pixel without data, gives a finite constant."""
    for p in range(values.size):
        values[p] = 0.5 * log(values[p] + _TINY)


@part
def _count(size: int) -> np.ndarray:
    numbers = np.empty(size, np.uintp)
    for i in range(size):
        numbers[i] = i
    return numbers


@part
def _rises_by(values: np.ndarray, step: int) -> bool:
    regular = True
    for p in range(values.size):
        regular &= values[p] == values[0] + step * p
    return regular


@part
def _gather(source: np.ndarray, row: int, indices: np.ndarray, out: np.ndarray) -> None:
    """out[band, p] = source[band, row, indices[p]]."""
    consecutive = _rises_by(indices, np.intp(1))
    for band in range(len(source)):
        if consecutive:
            values = source[band, row, indices[0] :]
            for p in range(indices.size):
                out[band, p] = values[p]
        else:
            for p in range(indices.size):
                out[band, p] = source[band, row, np.uintp(indices[p])]


@part
def _dot(mixing: np.ndarray, square: bool, rows: np.ndarray, out: np.ndarray) -> None:
    """The sum over bands of `rows` times the mixing, or times its square."""
    for band in range(len(mixing)):
        for p in range(LANES):
            m = mixing[band, p]
            out[p] = (m * m if square else m) * rows[band, p] + (out[p] if band else 0.0)


@part
def _multiply(b: np.ndarray, stokes: int, taken: np.ndarray) -> None:
    """The upper triangle of B' B."""
    for k in range(0, len(b), stokes):
        for entry in range(2 * stokes - 1):
            left, right, out = b[k + entry // 2], b[k + (entry + 1) // 2], taken[entry]
            for p in range(LANES):
                out[p] = left[p] * right[p] + (out[p] if k else 0.0)


@inline
def _pivot(left: float, whole: float) -> float:
    least = _LEAST_LEFT * whole + 1e-150
    return least if left < least else left


@part
def _integrate_one(y: np.ndarray, a: np.ndarray, taken: np.ndarray, volume: float, out: np.ndarray) -> None:
    for p in range(LANES):
        pivot = _pivot(a[0, p] - taken[0, p], a[0, p])
        out[p] = 0.5 * (y[0, p] * y[0, p] / pivot - volume * log(pivot))


@part
def _integrate_two(y: np.ndarray, a: np.ndarray, taken: np.ndarray, volume: float, out: np.ndarray) -> None:
    for p in range(LANES):
        first, cross = _pivot(a[0, p] - taken[0, p], a[0, p]), a[1, p] - taken[1, p]
        inverse = 1.0 / first
        second = _pivot(a[3, p] - taken[2, p] - cross * cross * inverse, a[3, p])
        rest = y[1, p] - cross * inverse * y[0, p]
        out[p] = 0.5 * (y[0, p] * y[0, p] * inverse + rest * rest / second - volume * log(first * second))

"""Invert the CDFs of many densities on [-1, 1], each known by its logarithm at a few Chebyshev nodes.

The polynomial through those values is scanned twice: over the whole interval, to find the window that holds the
mass, and over that window, to integrate. It is first expanded about the window's middle in double precision; its
values there are small, so single precision serves for the scan, and the rounding is counted in the reported error.
"""

from typing import Any

import numpy as np
from numpy import float32 as single
from numpy.polynomial import chebyshev

from fastgibbs_kernels.elementary import inline, kernel, part, single_exp

NODES = chebyshev.chebpts1(12)
# A density this far below its peak, in e-folds, counts as zero. For a Gaussian that cuts off 2e-8 of the mass.
DEPTH = 16.0
# The rows of the report; see `survey`.
QUANTILE, MASS, LOW, HIGH, DOUBT, ERROR, ROUGHNESS = range(7)

_COUNT, _PAIRS, _CELLS, _SUBCELLS, _LANES = NODES.size, NODES.size // 2, 32, 8, 64
_ROUNDING = 4e-7
# From values at the nodes to the coefficients of the powers, and then the last two Chebyshev coefficients.
_TRANSFORM = np.vstack(
    [np.linalg.inv(np.vander(NODES, increasing=True)), chebyshev.chebvander(NODES, _COUNT - 1).T[-2:] * 2 / _COUNT]
)
# The working arrays for a block of densities, one in each lane. As fields of one record they lie at fixed distances,
# so the compiler sees that they do not overlap and vectorizes every loop over lanes.
_BLOCK = np.dtype(
    [(name, np.float64, (_COUNT + 2, _LANES)) for name in ("powers", "buffer")]
    + [(name, np.float64, _LANES) for name in ("base", "middle", "half", "low", "high", "scale", "error")]
    + [(name, single, (_CELLS + 5, _LANES)) for name in ("grid", "mass")]
    + [("local", single, (_COUNT, _LANES))]
    + [(name, single, _LANES) for name in ("peak", "level", "first", "last", "bend", "running", "rough")]
    + [(name, single, _LANES) for name in ("share", "place", "total")]
    + [("chosen", np.uint32, _LANES), ("report", single, (7, _LANES))]
)


@kernel
def survey(values: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest value of each log density `values` (node, density), and a report (row, density).

    QUANTILE is where the CDF reaches `uniforms`, and MASS the integral over the peak's height. Both are accurate only
    if ERROR, the polynomial's, is small, and ROUGHNESS, which grows as the fourth power of the grid's step over the
    density's width, is below one. In any case the mass lies between LOW and HIGH, and the highest value is off by at
    most DOUBT.
    """
    peaks, report, blocks = np.empty(uniforms.size), np.empty((7, uniforms.size), single), np.zeros(1, _BLOCK)
    for start in range(0, uniforms.size, _LANES):
        block, count = blocks[0], min(_LANES, uniforms.size - start)
        _load(block, values, uniforms, np.uintp(start), count)
        for second in range(2):
            if second:
                _recentre(block)
            _round(block)
            _scan(block)
            _narrow(block)
        _integrate(block)
        _locate(block)
        _save(block, peaks, report, np.uintp(start), count)
    return peaks, report


@inline
def _larger(a: Any, b: Any) -> Any:
    return a if a > b else b


@inline
def _clip(x: Any, low: Any, high: Any) -> Any:
    return _larger(x if x < high else high, low)


@part
def _load(b: Any, values: np.ndarray, uniforms: np.ndarray, start: int, count: int) -> None:
    for p in range(count):
        b.base[p], b.share[p] = values[_PAIRS, start + np.uintp(p)], uniforms[start + np.uintp(p)]
    # The nodes lie in pairs about zero, whose sums give the even terms and whose differences the odd ones.
    for node in range(_PAIRS):
        for p in range(count):
            right = values[_PAIRS + node, start + np.uintp(p)] - b.base[p]
            left = values[_PAIRS - 1 - node, start + np.uintp(p)] - b.base[p]
            b.buffer[node, p], b.buffer[_PAIRS + node, p] = right + left, right - left
    for i in range(0, _COUNT + 2, 2):
        for p in range(_LANES):
            even = odd = 0.0
            for node in range(_PAIRS):
                even += _TRANSFORM[i, _PAIRS + node] * b.buffer[node, p]
                odd += _TRANSFORM[i + 1, _PAIRS + node] * b.buffer[_PAIRS + node, p]
            b.powers[i, p], b.powers[i + 1, p] = even, odd
    for p in range(_LANES):
        b.middle[p], b.half[p] = 0.0, 1.0


@part
def _recentre(b: Any) -> None:
    """Expand the polynomial about the middle of the window, by repeated synthetic division."""
    for p in range(_LANES):
        b.middle[p], b.half[p] = (b.high[p] + b.low[p]) / 2, (b.high[p] - b.low[p]) / 2
    for i in range(_COUNT - 1):
        for j in range(_COUNT - 2, i - 1, -1):
            for p in range(_LANES):
                b.powers[np.uintp(j), p] += b.middle[p] * b.powers[np.uintp(j + 1), p]


@part
def _round(b: Any) -> None:
    """The polynomial in single precision, without its constant, in a variable that is -1 and 1 at the window's ends."""
    for p in range(_LANES):
        b.scale[p], b.error[p] = 1.0, abs(b.powers[_COUNT, p]) + abs(b.powers[_COUNT + 1, p])
    for i in range(1, _COUNT):
        for p in range(_LANES):
            b.scale[p] *= b.half[p]
            term = b.scale[p] * b.powers[i, p]
            b.local[i, p], b.error[p] = term, b.error[p] + _ROUNDING * abs(term)


@part
def _scan(b: Any) -> None:
    """Fill the grid with the polynomial at equal steps over the window, and at two more points on either side."""
    centre = _CELLS // 2 + 2
    for p in range(_LANES):
        b.peak[p], b.grid[centre, p] = 0.0, 0.0
    for j in range(1, centre + 1):
        x = single(2 * j / _CELLS)
        for p in range(_LANES):
            even, odd = b.local[_COUNT - 2, p], b.local[_COUNT - 1, p]
            for i in range(_COUNT - 4, 0, -2):
                even, odd = even * (x * x) + b.local[i, p], odd * (x * x) + b.local[i + 1, p]
            even, odd = even * (x * x), (odd * (x * x) + b.local[1, p]) * x
            b.grid[centre + j, p], b.grid[centre - j, p] = even + odd, even - odd
            if j <= _CELLS // 2:
                b.peak[p] = _larger(even + abs(odd), b.peak[p])


@part
def _narrow(b: Any) -> None:
    """Shrink the window to the cells that may come within DEPTH of the peak."""
    for p in range(_LANES):
        b.first[p], b.last[p], b.bend[p] = 0.0, 0.0, 0.0
        b.level[p] = b.peak[p] - DEPTH - 8 * b.error[p]
    for j in range(_CELLS + 1):
        for p in range(_LANES):
            here = b.grid[j + 2, p]
            bend = abs(b.grid[j + 1, p] + b.grid[j + 3, p] - single(2) * here)
            # A parabola rises above its nearest grid point by at most an eighth of its second difference.
            live = single(1) if here + single(0.25) * bend >= b.level[p] else single(0)
            b.first[p] = _larger(live * single(_CELLS - j), b.first[p])  # counted from the end
            b.last[p] = _larger(live * single(j), b.last[p])
            b.bend[p] = _larger(live * bend, b.bend[p])
    for p in range(_LANES):
        b.low[p] = b.middle[p] - b.half[p] * (_clip(b.first[p] + 1.0, 0.0, 1.0 * _CELLS) * (2 / _CELLS) - 1)
        b.high[p] = b.middle[p] + b.half[p] * (_clip(b.last[p] + 1.0, 0.0, 1.0 * _CELLS) * (2 / _CELLS) - 1)


@part
def _integrate(b: Any) -> None:
    """The mass up to each grid point by the trapezoid rule with its end corrections, which is of fourth order."""
    half = single(0.5)
    for p in range(_LANES):
        b.running[p], b.rough[p] = 0.0, 0.0
    for j in range(_CELLS + 1):
        inside = single(j > 0)
        for p in range(_LANES):
            before, here, after = b.grid[j + 1, p], b.grid[j + 2, p], b.grid[j + 3, p]
            # With a slope from three points, the draws from a skewed density would lean to one side.
            slope = single(2 / 3) * (after - before) - single(1 / 12) * (b.grid[j + 4, p] - b.grid[j, p])
            density, correction = single_exp(here - b.peak[p]), _clip(slope * single(1 / 12), -half, half)
            change = abs(before + after - single(2) * here) + slope * slope
            b.mass[j, p] = b.running[p] + inside * density * (half - correction)
            b.running[p] = b.mass[j, p] + density * (half + correction)
            b.rough[p] += density * change * change
    for p in range(_LANES):
        b.total[p] = b.mass[_CELLS, p] + single(1e-30)


@part
def _choose(b: Any, cells: int) -> None:
    """Find the cell in which the mass reaches `share` of its total, and make `share` that of the cell's own mass.

    The first rows of `local` get the grid's values at the cell's ends and on either side of them.
    """
    for p in range(_LANES):
        b.chosen[p], b.share[p] = 0, b.share[p] * b.mass[cells, p]
    for j in range(1, cells):
        for p in range(_LANES):
            b.chosen[p] += b.mass[j, p] <= b.share[p]
    for p in range(_LANES):
        row = np.uintp(b.chosen[p])
        b.first[p], b.last[p] = b.mass[row, p], b.mass[row + np.uintp(1), p]
        for i in range(4):
            b.local[i, p] = b.grid[row + np.uintp(i + 1), p]
    for p in range(_LANES):
        b.share[p] = _clip((b.share[p] - b.first[p]) / (b.last[p] - b.first[p] + single(1e-30)), single(0), single(1))


@part
def _locate(b: Any) -> None:
    """The quantile in grid steps: choose a cell, then a part of it, in which the density is as good as linear."""
    _choose(b, np.intp(_CELLS))
    for p in range(_LANES):
        here = b.local[1, p]
        before, after, beyond = b.local[0, p] - here, b.local[2, p] - here, b.local[3, p] - here
        second, third = (before + after) * single(0.5), (beyond - single(3) * after - before) * single(1 / 6)
        b.local[1, p], b.local[2, p], b.local[3, p] = after - second - third, second, third
        b.place[p], b.grid[2, p], b.mass[0, p] = b.chosen[p], 1.0, 0.0
    # The grid has served, so its rows now hold the density within the cell, from a cubic in its log.
    for j in range(_SUBCELLS):
        t = single((j + 1) / _SUBCELLS)
        for p in range(_LANES):
            rise = t * (b.local[1, p] + t * (b.local[2, p] + t * b.local[3, p]))
            b.grid[j + 3, p] = single_exp(rise if rise < single(40) else single(40))
            b.mass[j + 1, p] = b.mass[j, p] + b.grid[j + 2, p] + b.grid[j + 3, p]
    _choose(b, np.intp(_SUBCELLS))
    for p in range(_LANES):
        left, share = b.local[1, p] / (b.local[1, p] + b.local[2, p]), b.share[p]
        within = share / (left + np.sqrt(left * left + (single(1) - single(2) * left) * share))
        b.place[p] += (single(b.chosen[p]) + _clip(within, single(0), single(1))) * single(1 / _SUBCELLS)


@part
def _save(b: Any, peaks: np.ndarray, report: np.ndarray, start: int, count: int) -> None:
    for p in range(_LANES):
        step = b.half[p] * (2 / _CELLS)
        b.report[QUANTILE, p], b.report[MASS, p] = b.middle[p] - b.half[p] + step * b.place[p], step * b.total[p]
        b.report[LOW, p], b.report[HIGH, p] = b.low[p], b.high[p]
        b.report[ERROR, p], b.report[DOUBT, p] = b.error[p], 4 * b.error[p] + 0.25 * b.bend[p]
        b.report[ROUGHNESS, p] = _larger(b.bend[p] * b.bend[p], single(2) * b.rough[p] / b.total[p])
    for p in range(count):
        peaks[start + np.uintp(p)] = b.base[p] + b.powers[0, p] + b.peak[p]
    for row in range(7):
        for p in range(count):
            report[row, start + np.uintp(p)] = b.report[row, p]


@kernel
def choose_pieces(owners: np.ndarray, log_masses: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The piece that holds each owner's quantile, and the share of that piece's mass that lies below it.

    The pieces come sorted by owner, and then by position.
    """
    pieces, shares = np.empty(owners.size, np.intp), np.empty(owners.size)
    count = start = 0
    while start < owners.size:
        stop, top, total = start, -np.inf, 0.0
        while stop < owners.size and owners[stop] == owners[start]:
            top, stop = max(top, log_masses[stop]), stop + 1
        for piece in range(start, stop):
            total += np.exp(log_masses[piece] - top)
        rest, piece = uniforms[owners[start]] * total, start
        while piece < stop - 1 and rest >= np.exp(log_masses[piece] - top):
            rest, piece = rest - np.exp(log_masses[piece] - top), piece + 1
        pieces[count], shares[count] = piece, _clip(rest / np.exp(log_masses[piece] - top), 0.0, 1.0)
        count, start = count + 1, stop
    return pieces[:count], shares[:count]

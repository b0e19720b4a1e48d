"""Invert the CDFs of many densities on [-1, 1], each known by its logarithm at a few Chebyshev nodes.

The polynomial through those values is scanned twice: over the whole interval, to find the window that holds the
mass, and over that window, to integrate. Densities go in blocks, and every innermost loop runs over a block.
"""

import numpy as np
from numpy.polynomial import chebyshev

from fastgibbs_kernels.elementary import inline, kernel, log, rough_exp

NODES = chebyshev.chebpts1(12)
# A density this far below its peak, in e-folds, counts as zero. For a Gaussian that cuts off 2e-8 of the mass.
DEPTH = 16.0
# The rows of the report; see `survey`.
QUANTILE, LOG_MASS, LOW, HIGH, FLOOR, CEILING, TAIL, ROUGHNESS = range(8)

_COUNT, _CELLS, _SUBCELLS, _LANES = NODES.size, 32, 8, 64
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
# Rows that give the coefficients of the powers, and then the last two Chebyshev coefficients.
_TRANSFORM = np.vstack([_TO_POWERS, chebyshev.chebvander(NODES, _COUNT - 1).T[-2:] * 2 / _COUNT])


@kernel
def survey(values: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Report (row, density) on the log densities `values` (node, density).

    QUANTILE is where the CDF reaches `uniforms`, and LOG_MASS the log of the integral. Both are accurate only if TAIL,
    the size of the polynomial's last terms, is small, and ROUGHNESS, which grows as the fourth power of the grid's
    step over the density's width, is below one. In any case the mass lies between LOW and HIGH, and the highest log
    density between FLOOR and CEILING.
    """
    size = uniforms.size
    report, found = np.empty((8, size)), np.empty((8, _LANES))
    local, powers = np.zeros((_COUNT, _LANES)), np.empty((_COUNT + 2, _LANES))
    grid, cumulative, work = np.empty((_CELLS + 3, _LANES)), np.empty((_CELLS + 1, _LANES)), np.empty((8, _LANES))
    origin, step, peak, share = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES), np.zeros(_LANES)
    for start in range(0, size, _LANES):
        count = min(_LANES, size - start)
        base = values[_COUNT // 2, start : start + count]
        for node in range(_COUNT):
            row = values[node, start : start + count]
            for p in range(count):
                local[node, p] = row[p] - base[p]
        for p in range(count):
            share[p] = uniforms[start + p]
        _expand(local, powers)
        for p in range(_LANES):
            found[TAIL, p] = abs(powers[_COUNT, p]) + abs(powers[_COUNT + 1, p])
            found[LOW, p], found[HIGH, p] = -1.0, 1.0
        for _ in range(2):
            _scan(powers, found, origin, step, grid, peak)
            _narrow(grid, origin, step, peak, found, work)
        _integrate(grid, step, peak, cumulative, found, work)
        _locate(grid, cumulative, share, found[QUANTILE], work)
        for p in range(_LANES):
            found[QUANTILE, p] = origin[p] + step[p] * found[QUANTILE, p]
        for kind in range(8):
            out, shift = report[kind, start : start + count], 1.0 if kind in (LOG_MASS, FLOOR, CEILING) else 0.0
            for p in range(count):
                out[p] = found[kind, p] + shift * base[p]
    return report


@inline
def _larger(a: float, b: float) -> float:
    return a if a > b else b


@inline
def _clip(x: float, low: float, high: float) -> float:
    return _larger(low, x if x < high else high)


@kernel
def _expand(values: np.ndarray, powers: np.ndarray) -> None:
    for i in range(_COUNT + 2):
        out = powers[i]
        for p in range(_LANES):
            total = 0.0
            for node in range(_COUNT):
                total += _TRANSFORM[i, node] * values.flat[node * _LANES + p]
            out[p] = total


@kernel
def _scan(
    powers: np.ndarray, found: np.ndarray, origin: np.ndarray, step: np.ndarray, grid: np.ndarray, peak: np.ndarray
) -> None:
    """Fill `grid` with the polynomial at equal steps over the window, and at one more point on either side."""
    for p in range(_LANES):
        origin[p], step[p], peak[p] = found[LOW, p], (found[HIGH, p] - found[LOW, p]) / _CELLS, -np.inf
    for j in range(_CELLS + 3):
        out = grid[j]
        for p in range(_LANES):
            x = origin[p] + (j - 1) * step[p]
            even, odd = powers.flat[(_COUNT - 2) * _LANES + p], powers.flat[(_COUNT - 1) * _LANES + p]
            for i in range(_COUNT - 4, -1, -2):
                even = even * (x * x) + powers.flat[i * _LANES + p]
                odd = odd * (x * x) + powers.flat[(i + 1) * _LANES + p]
            out[p] = even + x * odd
    for j in range(1, _CELLS + 2):
        row = grid[j]
        for p in range(_LANES):
            peak[p] = _larger(row[p], peak[p])


@kernel
def _narrow(
    grid: np.ndarray, origin: np.ndarray, step: np.ndarray, peak: np.ndarray, found: np.ndarray, work: np.ndarray
) -> None:
    """Shrink the window to the cells that may come within DEPTH of the peak."""
    first, last, sharpest, level = 0, _LANES, 2 * _LANES, 3 * _LANES
    for p in range(_LANES):
        work.flat[first + p], work.flat[last + p], work.flat[sharpest + p] = _CELLS, 0.0, 0.0
        work.flat[level + p] = peak[p] - DEPTH - 8 * found[TAIL, p]
    for j in range(_CELLS + 1):
        rows = grid[j : j + 3]
        for p in range(_LANES):
            here = rows.flat[_LANES + p]
            bend = abs(rows.flat[p] + rows.flat[2 * _LANES + p] - 2 * here)
            # A parabola rises above its nearest grid point by at most an eighth of its second difference.
            live = here + 0.25 * bend >= work.flat[level + p]
            work.flat[first + p] = -_larger(-j if live else -_CELLS, -work.flat[first + p])
            work.flat[last + p] = _larger(j if live else 0, work.flat[last + p])
            work.flat[sharpest + p] = _larger(bend if live else 0.0, work.flat[sharpest + p])
    for p in range(_LANES):
        margin, bend = 4 * found.flat[TAIL * _LANES + p], work.flat[sharpest + p]
        found.flat[LOW * _LANES + p] = origin[p] + step[p] * _clip(work.flat[first + p] - 1, 0.0, _CELLS)
        found.flat[HIGH * _LANES + p] = origin[p] + step[p] * _clip(work.flat[last + p] + 1, 0.0, _CELLS)
        found.flat[FLOOR * _LANES + p] = peak[p] - margin
        found.flat[CEILING * _LANES + p] = peak[p] + 0.25 * bend + margin
        found.flat[ROUGHNESS * _LANES + p] = bend * bend


@kernel
def _integrate(
    grid: np.ndarray, step: np.ndarray, peak: np.ndarray, cumulative: np.ndarray, found: np.ndarray, work: np.ndarray
) -> None:
    """The mass up to each grid point by the trapezoid rule with its end corrections, which is of fourth order."""
    running, rough, top = 0, _LANES, 2 * _LANES
    for p in range(_LANES):
        work.flat[running + p], work.flat[rough + p], work.flat[top + p] = 0.0, 0.0, peak[p]
    for j in range(_CELLS + 1):
        rows, out, inside = grid[j : j + 3], cumulative[j], 1.0 if j else 0.0
        for p in range(_LANES):
            before, here, after = rows.flat[p], rows.flat[_LANES + p], rows.flat[2 * _LANES + p]
            density, slope = rough_exp(here - work.flat[top + p]), 0.5 * (after - before)
            change = abs(before + after - 2 * here) + slope * slope
            correction = _clip(slope * (1 / 12), -0.5, 0.5)
            mass = work.flat[running + p] + inside * density * (0.5 - correction)
            out[p] = mass
            work.flat[running + p] = mass + density * (0.5 + correction)
            work.flat[rough + p] += density * change * change
    total = cumulative[_CELLS]
    for p in range(_LANES):
        found.flat[LOG_MASS * _LANES + p] = work.flat[top + p] + log(total[p] * step[p] + 1e-300)
        roughness = 2 * work.flat[rough + p] / (total[p] + 1e-300)
        found.flat[ROUGHNESS * _LANES + p] = _larger(roughness, found.flat[ROUGHNESS * _LANES + p])


@kernel
def _choose(cumulative: np.ndarray, cells: int, share: np.ndarray, chosen: np.ndarray, rest: np.ndarray) -> None:
    """The cell in which the mass reaches `share` of its total, and the share of that cell's mass that it takes."""
    total = cumulative[cells]
    for p in range(_LANES):
        chosen[p], rest[p] = 0.0, share[p] * total[p]
    for j in range(1, cells):
        row = cumulative[j]
        for p in range(_LANES):
            chosen[p] += 1.0 if row[p] <= rest[p] else 0.0
    for p in range(_LANES):
        j = np.uintp(chosen[p])
        below, above = cumulative[j, p], cumulative[j + np.uintp(1), p]
        rest[p] = _clip((rest[p] - below) / (above - below + 1e-300), 0.0, 1.0)


@kernel
def _locate(grid: np.ndarray, cumulative: np.ndarray, share: np.ndarray, out: np.ndarray, work: np.ndarray) -> None:
    """The quantile in grid steps: choose a cell, then a part of it, in which the density is as good as linear."""
    cell, rest, part, last = work[0], work[1], work[2], work[3]
    linear, square, cube, previous = 4 * _LANES, 5 * _LANES, 6 * _LANES, 7 * _LANES
    _choose(cumulative, _CELLS, share, cell, rest)
    for p in range(_LANES):
        j = int(cell[p])
        before, after, beyond = (
            grid[j, p] - grid[j + 1, p],
            grid[j + 2, p] - grid[j + 1, p],
            grid[j + 3, p] - grid[j + 1, p],
        )
        second, third = (before + after) / 2, (beyond - 3 * after - before) / 6
        work.flat[linear + p], work.flat[square + p], work.flat[cube + p] = after - second - third, second, third
        work.flat[previous + p] = 1.0
    # The grid has served, so its rows now hold the density within the cell.
    for p in range(_LANES):
        grid[0, p], cumulative[0, p] = 1.0, 0.0
    for j in range(1, _SUBCELLS + 1):
        t, densities, masses = j / _SUBCELLS, grid[j - 1 : j + 1], cumulative[j - 1 : j + 1]
        for p in range(_LANES):
            density = rough_exp(t * (work.flat[linear + p] + t * (work.flat[square + p] + t * work.flat[cube + p])))
            densities.flat[_LANES + p] = density
            masses.flat[_LANES + p] = masses.flat[p] + densities.flat[p] + density
    _choose(cumulative, _SUBCELLS, rest, part, last)
    for p in range(_LANES):
        j = int(part[p])
        work.flat[linear + p], work.flat[square + p] = grid[j, p], grid[j + 1, p]
    for p in range(_LANES):
        left = work.flat[linear + p] / (work.flat[linear + p] + work.flat[square + p])
        within = last[p] / (left + np.sqrt(left * left + (1 - 2 * left) * last[p]) + 1e-300)
        out[p] = cell[p] + (part[p] + _clip(within, 0.0, 1.0)) / _SUBCELLS


@kernel
def choose_pieces(owners: np.ndarray, log_masses: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For densities cut into pieces, sorted by owner and position: the piece that holds each owner's quantile, and the
    share of that piece's mass below it."""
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

"""Draw from many densities of one variable at once, by inverting their CDFs.

A density may be very narrow, but its logarithm is as smooth as the emission law, so a polynomial through a few values
shows where the mass is. Each interval is cut down to that place, or cut in two, until the polynomial is exact to
`_TOLERANCE` and the grid resolves the density. Most densities need only the first round.
"""

from collections.abc import Callable

import numpy as np
from fastgibbs_kernels import inversion
from fastgibbs_kernels.inversion import CEILING, DEPTH, FLOOR, HIGH, LOG_MASS, LOW, NODES, QUANTILE, ROUGHNESS, TAIL

from fastgibbs.arrays import Floats, Integers
from fastgibbs.errors import ConvergenceError

# Given the numbers of some densities and trial values (trial, entry or 1), their logs (trial, entry).
LogDensity = Callable[[Integers, Floats], Floats]

_TOLERANCE = 2e-4
# As shares of the whole range. Below the first, what is left in the polynomial's last terms is rounding error or a
# cusp of no mass; below the second, the place within the interval no longer matters.
_SMOOTH, _POINT = 1e-3, 1e-10
_MOST_PIECES = 512


def invert(
    log_density: LogDensity, which: Integers, bounds: tuple[float, float], uniforms: Floats, *, pieces: int = 1
) -> Floats:
    """The values, strictly within `bounds`, at which the CDFs of the densities numbered `which` reach `uniforms`.

    The range is first cut into `pieces`, each short enough for the nodes not to step over a feature of the log density.
    """
    count, span = which.size, bounds[1] - bounds[0]
    owners = np.tile(np.arange(count), pieces)
    middle = bounds[0] + span * (np.arange(pieces) + 0.5) / pieces
    half = np.full(owners.size, span / (2 * pieces))
    tables = [log_density(which, centre + half[0] * NODES[:, None]) for centre in middle]
    values, middle = tables[0] if pieces == 1 else np.hstack(tables), np.repeat(middle, count)
    result, floor, shared = np.empty(count), np.full(count, -np.inf), np.full(count, pieces > 1)
    parts = []  # the finished pieces of densities that have several
    while True:
        report = inversion.survey(values, uniforms[owners])
        if not np.isfinite(report[TAIL].sum()) or owners.size > _MOST_PIECES * count:
            raise ConvergenceError(
                "the density of a spectral parameter is not finite, or is lost in rounding error. Check the units of "
                "the maps and of their noise, and that no two foregrounds can take the same spectrum."
            )
        exact = (report[TAIL] < _TOLERANCE) | (half < _SMOOTH * span / 2)
        done = (exact & (report[ROUGHNESS] < 1)) | (half < _POINT * span / 2)
        # Right for a finished density of one piece; all others are written again.
        result[owners] = middle + half * report[QUANTILE]
        pending = ~done
        if shared.any():
            np.maximum.at(floor, owners, report[FLOOR])
            matters = report[CEILING] >= floor[owners] - DEPTH
            kept = np.flatnonzero(done & matters & shared[owners])
            log_mass = report[LOG_MASS, kept] + np.log(half[kept])
            parts.append((owners[kept], middle[kept], half[kept], log_mass, values[:, kept]))
            pending &= matters
        if not (left := np.flatnonzero(pending)).size:
            break
        low, high = middle[left] + half[left] * report[LOW, left], middle[left] + half[left] * report[HIGH, left]
        split, cut = high - low > half[left], (low + high) / 2
        shared[owners[left[split]]] = True
        owners = np.r_[owners[left], owners[left[split]]]
        low, high = np.r_[low, cut[split]], np.r_[np.where(split, cut, high), high[split]]
        middle, half = (low + high) / 2, (high - low) / 2
        values = log_density(which[owners], middle + half * NODES[:, None])
    if parts:
        owners, middle, half, log_mass, values = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        order = np.lexsort((middle, owners))
        chosen, shares = inversion.choose_pieces(owners[order], log_mass[order], uniforms)
        chosen = order[chosen]
        quantile = inversion.survey(values.take(chosen, axis=1), shares)[QUANTILE]
        result[owners[chosen]] = middle[chosen] + half[chosen] * quantile
    inset = 4 * np.spacing(np.abs(bounds).max())
    return np.clip(result, bounds[0] + inset, bounds[1] - inset)

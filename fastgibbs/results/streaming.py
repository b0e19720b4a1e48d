"""Read a stored variable in pieces of bounded size, so that memory does not grow with the chain."""

from collections.abc import Iterator
from math import prod

import numpy as np
import xarray as xr

from fastgibbs.arrays import Floats, Integers

VALUES_AT_ONCE = 2**20


def draw_blocks(variable: xr.DataArray) -> Iterator[tuple[int, slice, Floats]]:
    """Consecutive draws of one chain at a time, as (chain, draws, values)."""
    chains, draws, *shape = variable.shape
    step = max(1, VALUES_AT_ONCE // max(1, prod(shape)))
    for chain in range(chains):
        for start in range(0, draws, step):
            block = slice(start, min(start + step, draws))
            yield chain, block, variable.variable[chain, block].values


def traces(variable: xr.DataArray, elements: Integers) -> Floats:
    """All draws of some elements, which count through the flattened trailing axes: (element, chain, draw)."""
    chains, draws, *shape = variable.shape
    index = list(np.unravel_index(elements, shape)) if shape else []
    if shape:
        # Only the box around the elements is read, which spares the other chunks of a map.
        box = [slice(axis.min(), axis.max() + 1) for axis in index]
        variable = variable[(slice(None), slice(None), *box)]
        elements = np.ravel_multi_index([axis - axis.min() for axis in index], variable.shape[2:])
    out = np.empty((len(elements), chains, draws), dtype=np.promote_types(variable.dtype, np.float32))
    for chain, block, values in draw_blocks(variable):
        out[:, chain, block] = values.reshape(len(values), -1)[:, elements].T
    return out


def each_trace(variable: xr.DataArray, elements: Integers) -> Iterator[Floats]:
    """The (chain, draw) array of each element in turn."""
    step = max(1, 2 * VALUES_AT_ONCE // max(1, prod(variable.shape[:2])))
    for start in range(0, len(elements), step):
        yield from traces(variable, elements[start : start + step])


def quantiles(variable: xr.DataArray, probabilities: tuple[float, ...]) -> Floats:
    """Quantiles over chains and draws, with shape (probability, *trailing axes)."""
    shape = variable.shape[2:]
    values = [np.quantile(trace, probabilities) for trace in each_trace(variable, np.arange(prod(shape)))]
    return np.transpose(values).reshape(len(probabilities), *shape)


def pool(count: Integers, mean: Floats, m2: Floats) -> tuple[Floats, Floats]:
    """The mean and variance over all draws, from each chain's count, mean and sum of squared deviations."""
    started = np.flatnonzero(count)
    total = count.sum()
    pooled = sum(count[chain] / total * mean[chain] for chain in started)
    squares = sum(m2[chain] + count[chain] * np.abs(mean[chain] - pooled) ** 2 for chain in started)
    return np.asarray(pooled), np.asarray(squares / (total - 1 if total > 1 else np.nan))


def moments(variable: xr.DataArray) -> tuple[Floats, Floats]:
    """The mean and variance over chains and draws."""
    count, mean, m2 = 0, np.zeros(variable.shape[2:]), np.zeros(variable.shape[2:])
    for _, _, values in draw_blocks(variable):
        centre = values.mean(axis=0, dtype=np.promote_types(values.dtype, np.float64))
        share = len(values) / (count + len(values))
        m2 = m2 + (np.abs(values - centre) ** 2).sum(axis=0) + count * share * np.abs(centre - mean) ** 2
        mean = mean + share * (centre - mean)
        count += len(values)
    return mean, m2 / (count - 1 if count > 1 else np.nan)

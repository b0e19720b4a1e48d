"""A finished or running set of chains."""

from __future__ import annotations

import os
import warnings
from functools import cached_property

import numpy as np
import xarray as xr

from fastgibbs.arrays import Floats
from fastgibbs.errors import FastgibbsWarning, InputError
from fastgibbs.results import convergence, streaming
from fastgibbs.store import StoreReader


def open_run(store: str | os.PathLike[str]) -> Run:
    """Open a store for reading, also while it is being written."""
    return Run(StoreReader(store))


class Run:
    """The draws in a store, as they were when it was opened."""

    def __init__(self, reader: StoreReader) -> None:
        self._reader = reader
        self.path = reader.path

    @cached_property
    def posterior(self) -> xr.Dataset:
        return self._reader.dataset("posterior")

    @cached_property
    def sample_stats(self) -> xr.Dataset:
        return self._reader.dataset("sample_stats")

    @cached_property
    def maps(self) -> xr.Dataset:
        return self._reader.dataset("maps")

    def mean(self, name: str) -> Floats:
        return self._moments(name)[0]

    def std(self, name: str) -> Floats:
        return np.sqrt(self._moments(name)[1])

    def warn_if_unconverged(self) -> None:
        faults = convergence.too_short(len(self._reader.lengths), int(min(self._reader.lengths)))
        if not faults:
            for variable in self.posterior.values():
                found = convergence.diagnose(variable, most=200, brief=True)
                faults += found.faults() if found else []
        if faults:
            warnings.warn(f"the chains have not converged: {'; '.join(faults[:3])}", FastgibbsWarning, stacklevel=3)

    def _moments(self, name: str) -> tuple[Floats, Floats]:
        if name in self._reader.moment_names:
            return streaming.pool(*self._reader.moments(name))
        if name in self.posterior.data_vars:
            return streaming.moments(self.posterior[name])
        raise InputError(f"this run has no {name!r}")

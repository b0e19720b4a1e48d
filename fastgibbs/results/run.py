"""A set of chains, finished or still being written."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from fastgibbs.arrays import Floats
from fastgibbs.data import Dataset
from fastgibbs.errors import FastgibbsWarning, InputError
from fastgibbs.fiducial import lcdm_spectrum, tensor_spectrum
from fastgibbs.model import Model
from fastgibbs.results import convergence, description, exports, sky, spectra, streaming
from fastgibbs.results.bandpowers import Theory
from fastgibbs.results.likelihood import Likelihood
from fastgibbs.results.report import write_report
from fastgibbs.results.summary import Summary, summarize
from fastgibbs.results.tensor import TensorToScalar
from fastgibbs.store import StoreReader
from fastgibbs.store.settings import whole_number


def open_run(store: str | os.PathLike[str], *, chains: Sequence[int] | None = None) -> Run:
    """Open a store for reading, also while it is being written.

    Parameters
    ----------
    store
        The folder that `sample` made.
    chains
        The chains to read, by default all. Leave out one that failed to see the others at their full length.
    """
    return Run(StoreReader(store, chains=chains))


class Run:
    """The draws that a store held when it was opened. `sample`, `resume` and `open_run` return one.

    Attributes
    ----------
    path : Path
    settings : dict
        The options given to `sample`.
    lengths : tuple of int
        The kept draws of each chain. `posterior`, `sample_stats` and `maps` are cut to the shortest.
    """

    def __init__(self, reader: StoreReader) -> None:
        self._reader = reader
        self.path, self.settings, self.lengths = reader.path, reader.settings, reader.lengths

    @cached_property
    def posterior(self) -> xr.Dataset:
        """Spectra, template amplitudes and other parameters by chain and draw, read when they are used."""
        return self._reader.dataset("posterior")

    @cached_property
    def sample_stats(self) -> xr.Dataset:
        """Each draw's chi-square, solver iterations and time."""
        return self._reader.dataset("sample_stats")

    @cached_property
    def maps(self) -> xr.Dataset:
        """The a_lm and the foreground maps of every `thin_maps`-th draw."""
        return self._reader.dataset("maps")

    @cached_property
    def data(self) -> Dataset:
        """The data that were sampled."""
        return self._reader.data()

    @cached_property
    def model(self) -> Model:
        """The model that was sampled."""
        return self._reader.model()

    @property
    def map_names(self) -> tuple[str, ...]:
        """The maps that `mean` and `std` know."""
        return self._reader.moment_names

    def variable(self, name: str) -> xr.DataArray:
        """A variable of `posterior`, `sample_stats` or `maps`, whichever has it."""
        groups = (self.posterior, self.sample_stats, self.maps)
        for group in groups:
            if name in group.data_vars:
                self._require_draws(group.sizes["draw"])
                return group[name]
        raise InputError(f"this run has no {name!r}; choose from {', '.join(str(n) for g in groups for n in g)}.")

    def mean(self, name: str) -> Floats:
        """The posterior mean over all kept draws, not only the thinned ones.

        Parameters
        ----------
        name
            "cmb" (with the beam of the sharpest band), "<foreground>_amplitude", "<foreground>_<parameter>", "chi2",
            or a variable of `posterior`. A map is RING, with NaN where nothing is known and, with polarization, one
            row for each Stokes parameter.
        """
        return self._moments(name)[0]

    def std(self, name: str) -> Floats:
        """The posterior standard deviation; see `mean`."""
        return np.sqrt(self._moments(name)[1])

    def draw_map(self, name: str, *, chain: int | None = None, draw: int | None = None) -> Floats:
        """One stored draw of a map, in the form of `mean(name)`; by default the last one of the first chain.

        `draw` counts kept draws, so it is a multiple of `thin_maps`.
        """
        return sky.draw_map(self, name, chain, draw)

    def residuals(self, *, draws: int = 20) -> dict[str, Floats]:
        """Each band's map less the model, in uK_CMB, averaged over at most this many evenly spaced stored draws."""
        return sky.residuals(self, whole_number("draws", draws, 1))

    def summary(self, *, map_pixels: int | None = 256) -> Summary:
        """R-hat, effective sample sizes and quantiles of every variable, the reduced chi-square, and a verdict.

        Parameters
        ----------
        map_pixels
            How many evenly spread pixels, or a_lm, of each stored map to examine; None for all, at about 3 ms each.
            The classical R-hat of every pixel is checked in any case.
        """
        return summarize(self, self._reader, None if map_pixels is None else whole_number("map_pixels", map_pixels, 1))

    def warn_if_unconverged(self) -> None:
        """Warn if `posterior` fails the tests of `summary`. It reads no map, and `sample` calls it at its end."""
        faults = convergence.too_short(len(self.lengths), min(self.lengths))
        if not faults:
            for variable in self.posterior.values():
                if found := convergence.diagnose(variable, brief=True):
                    faults += found.faults()
        if faults:
            message = f"the chains have not converged: {convergence.explain(faults)}"
            warnings.warn(message, FastgibbsWarning, stacklevel=3)

    def blackwell_rao(
        self, *, lmin: int = 2, lmax: int = 30, gaussianize: bool = False, spectrum: str = "tt"
    ) -> Likelihood:
        """The likelihood of a theory spectrum, marginalized over the sky, the foregrounds and all other multipoles.

        Parameters
        ----------
        lmin, lmax
            A range of sampled multipoles, or of whole bins.
        gaussianize
            The plain estimator becomes exact with enough draws, but needs exponentially many as the range grows or
            noise takes over. The Gaussianized one is a close approximation that needs few draws for any range.
        spectrum
            "tt", "ee" or "bb".
        """
        return spectra.build_likelihood(self, spectrum, lmin, lmax, gaussianize=gaussianize)

    def tensor_to_scalar(
        self, *, lmin: int = 2, lmax: int | None = None, lensing: Theory | None = None, tensor: Theory | None = None
    ) -> TensorToScalar:
        """The posterior of r in BB = lensing + r x tensor, from the Gaussianized likelihood of BB.

        Parameters
        ----------
        lmin, lmax
            By default all sampled multipoles.
        lensing, tensor
            C_l of BB from l = 0: without tensors, and of tensors alone for r = 1. Both default to LCDM.
        """
        if lmax is None:
            lmax = max((one.last for one in spectra.sampled_bins(self, "bb")), default=lmin)
        likelihood = spectra.build_likelihood(self, "bb", lmin, lmax, gaussianize=True)
        return TensorToScalar(
            likelihood,
            lcdm_spectrum(lmax) if lensing is None else lensing,
            tensor_spectrum(lmax) if tensor is None else tensor,
        )

    def error_budget(
        self, *, foreground_free: Run | None = None, theory: Theory | None = None, spectrum: str = "tt"
    ) -> xr.Dataset:
        """The standard deviation of each C_l in uK^2, split into parts that add in quadrature.

        Cosmic variance is sqrt(2 / (2l + 1)) C_l; the rest is the posterior scatter of sigma_l.

        Parameters
        ----------
        foreground_free
            A run of the CMB alone with the same instrument and mask. With it the parts are `cosmic_variance`,
            `mask_and_noise` and `foregrounds`; without it the last two are one, `mask_noise_and_foregrounds`.
        theory
            The C_l of the cosmic variance; by default the mean of sigma_l.
        """
        return spectra.error_budget(self, foreground_free, theory, spectrum)

    def report(self, path: str | os.PathLike[str], *, theory: Theory | None = None) -> Path:
        """Write the verdict, the model and the plots to one self-contained HTML page, and return its path.

        `theory` is the spectrum to compare with, by default LCDM.
        """
        return write_report(self, Path(path).expanduser(), theory)

    def export(self, directory: str | os.PathLike[str]) -> list[Path]:
        """Write every mean and standard deviation as FITS, the spectra as tables, and Commander's sigma_l file."""
        return exports.export_all(self, Path(directory).expanduser())

    def export_draw(
        self, name: str, path: str | os.PathLike[str], *, chain: int | None = None, draw: int | None = None
    ) -> Path:
        """Write `draw_map(name, chain=chain, draw=draw)` as a HEALPix FITS file."""
        values = self.draw_map(name, chain=chain, draw=draw)
        return exports.write_map(self, name, values, Path(path).expanduser(), "posterior draw")

    def __repr__(self) -> str:
        return f"Run {self.path}\n{description.overview(self).text()}"

    def _repr_html_(self) -> str:
        return description.overview(self, with_path=True).html()

    def _moments(self, name: str) -> tuple[Floats, Floats]:
        if name in self.map_names:
            count, mean, m2 = self._reader.moments(name)
            self._require_draws(count.sum())
            return streaming.pool(count, mean, m2)
        if name not in self.posterior.data_vars:
            choices = ", ".join(dict.fromkeys([*self.map_names, *map(str, self.posterior)]))
            raise InputError(f"this run has no {name!r}; choose from {choices}.")
        return streaming.moments(self.variable(name))

    def _require_draws(self, count: int) -> None:
        if not count:
            raise InputError(
                f"too few draws: the chains of {self.path} have {list(self.lengths)} after their warm-up. Open it "
                "again later, resume() it, or leave out a chain with open_run(store, chains=...)."
            )

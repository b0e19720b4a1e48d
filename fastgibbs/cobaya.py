"""A cobaya likelihood that reads a saved Blackwell-Rao file. It needs the `cobaya` extra."""

from typing import Any

import numpy as np

from fastgibbs.errors import InputError
from fastgibbs.results import load_likelihood

try:
    from cobaya.likelihood import Likelihood
except ModuleNotFoundError as error:
    raise ModuleNotFoundError('fastgibbs.cobaya needs cobaya: pip install ".[cobaya]" in a clone.') from error


class BlackwellRao(Likelihood):
    """Name it `fastgibbs.cobaya.BlackwellRao` in cobaya's input, with `file:` the path that `save` wrote."""

    type = "CMB"
    file: str | None = None

    def initialize(self) -> None:
        if self.file is None:
            raise InputError("fastgibbs.cobaya.BlackwellRao needs `file`: write one with run.blackwell_rao().save().")
        self._likelihood = load_likelihood(self.file)

    def get_requirements(self) -> dict[str, Any]:
        return {"Cl": {self._likelihood.spectrum: self._likelihood.lmax}}

    def logp(self, **parameters: Any) -> float:
        likelihood = self._likelihood
        cl = self.provider.get_Cl(ell_factor=False, units="FIRASmuK2")[likelihood.spectrum]
        used = cl[likelihood.lmin : likelihood.lmax + 1]
        # A sampler may step where the theory is unphysical; that is a rejected step, not an error.
        return likelihood.log_likelihood(cl) if np.all((used > 0) & (used < np.inf)) else -np.inf

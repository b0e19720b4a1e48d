"""From a store to a result: convergence, likelihoods, plots, the report and exports."""

from fastgibbs.results.run import Run, open_run

__all__ = ["Run", "open_run"]

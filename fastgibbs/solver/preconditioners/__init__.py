"""Approximations M^-1 to the inverse of the amplitude system. They change how fast a solve ends, never its answer."""

from fastgibbs.solver.preconditioners.choice import NAMES, Preconditioner, build, memory_needed

__all__ = ["NAMES", "Preconditioner", "build", "memory_needed"]

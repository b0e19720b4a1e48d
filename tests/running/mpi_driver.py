"""Run under mpiexec by test_executors.py."""

import sys

from mpi4py import MPI
from mpi4py.futures import MPICommExecutor

from tests.running.problem import sample_tiny

with MPICommExecutor(MPI.COMM_WORLD) as executor:
    if executor is not None:
        from fastgibbs.sampling.sampler import Sampler

        Sampler.advance = None  # this rank must leave all draws to the others
        sample_tiny(sys.argv[1], executor=executor)

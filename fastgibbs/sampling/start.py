"""Where chains begin."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from fastgibbs.arrays import Floats
from fastgibbs.sampling.schemes import Step
from fastgibbs.sampling.state import Sky, State
from fastgibbs.solver import isotropic
from fastgibbs.solver.problem import Problem
from fastgibbs.solver.system import System

# A start's spectrum is off by this much in log C_l, once for all multipoles and once more for each.
_SPECTRUM_SCATTER = 0.5
# A start's spectral parameters are uniform over this many prior widths on either side of the centre.
_PARAMETER_REACH = 3.4


def empty_state(system: System, cl: Floats) -> State:
    """A state whose amplitudes are all zero."""
    alm, free = system.split(np.zeros(system.size))
    amplitudes = tuple(
        np.zeros((len(system.problem.foregrounds[p]), *p.data.shape[1:])) for p in system.problem.patches
    )
    return State(Sky(system, alm, free), cl, amplitudes)


def dispersed_state(problem: Problem, cl: Floats, rng: Generator) -> State:
    """A start that is spread more widely than the posterior, so that chains that agree have forgotten it."""
    values = problem.calibration.nominal()
    for key, parameter in problem.parameters.items():
        reach = _PARAMETER_REACH * parameter.width
        low, high = (np.clip(parameter.centre + side * reach, *parameter.bounds) for side in (-1, 1))
        values[key] = rng.uniform(low, high)
    for band, sigma in problem.calibration.gain_sigma.items():
        values["gain"][band] = np.exp(min(sigma, 0.1) * rng.standard_normal())
    for band in problem.calibration.noise_dof:
        values["noise_scale"][band] = np.exp(0.2 * rng.standard_normal())
    for band, modes in problem.calibration.beam_modes.items():
        values["beam_modes"][band, : len(modes)] = rng.standard_normal(len(modes))
    cl = cl.copy()
    for block in problem.blocks:
        offsets = rng.standard_normal(len(block.rows)) + rng.standard_normal((block.starts.size, len(block.rows)))
        factor = np.exp(_SPECTRUM_SCATTER * offsets / 2)
        block.write(cl, block.binned(cl) * factor[:, :, None] * factor[:, None, :])
    return empty_state(System(problem, values), cl)


def pilot(steps: Sequence[Step], state: State, guess: Floats, draws: int) -> State:
    """A few seeded draws in which the spectrum is `guess` times a smooth factor that follows the sky's power."""
    rng = np.random.default_rng(0)
    for iteration in range(draws):
        for step in steps:
            state = step(state, rng, iteration)
        state = replace(state, cl=_smoothly_scaled(state.sky.system.problem, guess, isotropic.power(state.sky.alm)))
    return state


def _smoothly_scaled(problem: Problem, cl: Floats, sigma: Floats) -> Floats:
    result = cl.copy()
    for block in problem.blocks:
        guess = block.binned(cl)
        ratio = np.log(np.einsum("bii->bi", block.binned(sigma)) / np.einsum("bii->bi", guess))
        position = np.log(block.ell[block.starts] + 10.0)
        window = block.modes * np.exp(-0.5 * ((position[:, None] - position) / 0.12) ** 2)
        factor = np.exp(0.5 * window @ ratio / window.sum(axis=1, keepdims=True))
        block.write(result, guess * factor[:, :, None] * factor[:, None, :])
    return result

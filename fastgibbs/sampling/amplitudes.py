"""The joint Gaussian draw of all amplitudes, in two stages: fields and templates, then the pixels given those."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from fastgibbs.arrays import Floats
from fastgibbs.sampling.state import Sky, State
from fastgibbs.solver import cg, isotropic
from fastgibbs.solver.preconditioners import Preconditioner
from fastgibbs.solver.system import Maps


def draw_sky(preconditioner: Preconditioner, state: State, rng: Generator, *, memory: float = 0.0) -> State:
    """Draw the a_lm and template amplitudes with the pixel amplitudes integrated out.

    The draw solves A x = U' W (d + n) + w for fresh noise n and white w. The solve is for the change since the last
    draw, which makes that draw the starting point.

    The new draw has the correlation `memory` with the last. A negative one overshoots the mean (Adler 1981), which
    keeps the distribution and carries the a_lm further along a valley that they share with other parameters.
    """
    system, scatter = state.sky.system, np.sqrt((1 + memory) / (1 - memory))
    noisy = [view.draw_noise(rng, scatter) for view in system.views]
    for noise, view in zip(noisy, system.views, strict=True):
        noise += view.data
    has_power = np.eye(system.problem.rows) * (state.cl != 0)
    white = isotropic.multiply(scatter * has_power, rng.standard_normal(system.alm_shape))
    return _solve(preconditioner, state, noisy, white, 1 - memory)


def mean_sky(preconditioner: Preconditioner, state: State) -> State:
    """The mean of what `draw_sky` draws: the Wiener filter."""
    return _solve(preconditioner, state, [view.data for view in state.sky.system.views], np.zeros(1), 1.0)


def _solve(preconditioner: Preconditioner, state: State, data: Maps, white: Floats, length: float) -> State:
    """Go `length` times the way to the solution for `data` and `white`."""
    sky, system, root = state.sky, state.sky.system, isotropic.root(state.cl)
    if not system.size:
        return state
    alm, free = system.gradient(sky.pulls_of(data))
    x = isotropic.multiply(isotropic.inverse_root(state.cl), sky.alm)
    rhs = length * system.join(isotropic.multiply(root.mT, alm) + white - x, free)
    change, iterations = cg.solve(system.operator(root), preconditioner.at(system, state.cl), rhs)
    x_change, free_change = system.split(change)
    sky = Sky(system, isotropic.multiply(root, x + x_change), sky.free + free_change)
    return replace(state, sky=sky).with_stats(cg_iterations=iterations)


def draw_pixel_amplitudes(state: State, rng: Generator) -> State:
    """Draw the foreground amplitudes of every pixel, given everything else."""
    pairs = zip(state.sky.system.views, state.sky.residuals, strict=True)
    fits = [view.fit(residual, rng) for view, residual in pairs]
    return replace(state, amplitudes=tuple(fit.amplitudes for fit in fits))

"""The joint Gaussian draw of all amplitudes, in two stages: fields and templates, then the pixels given those."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from fastgibbs.sampling.state import Sky, State
from fastgibbs.solver import cg, isotropic
from fastgibbs.solver.preconditioners import Preconditioner


def draw_sky(preconditioner: Preconditioner, state: State, rng: Generator, *, memory: float = 0.0) -> State:
    """Draw the a_lm and template amplitudes with the pixel amplitudes integrated out.

    The draw solves A x = U' W (d + n) + w for fresh noise n and white w. The solve is for the change since the last
    draw, which makes that draw the starting point.

    The new draw has the correlation `memory` with the last. A negative one overshoots the mean (Adler 1981), which
    keeps the distribution and carries the a_lm further along a valley that they share with other parameters.
    """
    sky, system = state.sky, state.sky.system
    if not system.size:
        return state
    root = isotropic.root(state.cl)
    scatter = np.sqrt((1 + memory) / (1 - memory))
    noisy = [view.draw_noise(rng, scatter) for view in system.views]
    for noise, view in zip(noisy, system.views, strict=True):
        noise += view.data
    alm, free = system.gradient(sky.pulls_of(noisy))
    has_power = np.eye(len(alm)) * (root != 0)
    white = isotropic.multiply(scatter * has_power, rng.standard_normal(alm.shape))
    x = isotropic.multiply(isotropic.inverse_root(state.cl), sky.alm)
    rhs = (1 - memory) * system.join(isotropic.multiply(root.mT, alm) + white - x, free)
    change, iterations = cg.solve(system.operator(root), preconditioner.at(system, state.cl), rhs)
    x_change, free_change = system.split(change)
    sky = Sky(system, isotropic.multiply(root, x + x_change), sky.free + free_change)
    return replace(state, sky=sky).with_stats(cg_iterations=iterations)


def draw_pixel_amplitudes(state: State, rng: Generator) -> State:
    """Draw the foreground amplitudes of every pixel, given everything else."""
    pairs = zip(state.sky.system.views, state.sky.residuals, strict=True)
    fits = [view.fit(residual, rng) for view, residual in pairs]
    return replace(state, amplitudes=tuple(fit.amplitudes for fit in fits))

"""The directions of the ridge move, from the model linearized around one state.

Each direction moves one leader (a template amplitude, a regional parameter, a gain or a beam mode), and lets the
a_lm, the templates and the per-pixel parameters follow so that the maps change as little as they can. Poor
directions slow the chain down; they cannot change what it converges to.
"""

from dataclasses import replace

import numpy as np

from fastgibbs.arrays import Floats
from fastgibbs.sampling.coordinates import prior_precision, shifted
from fastgibbs.sampling.state import State
from fastgibbs.solver import cg, isotropic
from fastgibbs.solver.preconditioners import Preconditioner
from fastgibbs.solver.problem import Problem
from fastgibbs.solver.system import Maps

# Each leader costs one solve whenever the directions are found, so a parameter with more regions is left out.
MOST_REGIONS = 64
_NUDGE = 1e-6
# The step of the move's finite differences, in conditional standard deviations.
_PROBE = 1e-5


def leaders(problem: Problem) -> list[str]:
    """The non-linear parameters that get a direction for each of their values."""
    regional = [key for key, p in problem.parameters.items() if not p.per_pixel and p.size <= MOST_REGIONS]
    return regional + [key for key in problem.calibration.nominal() if key != "noise_scale"]


def _followers(problem: Problem) -> list[str]:
    return [key for key, parameter in problem.parameters.items() if parameter.per_pixel]


def count(problem: Problem) -> int:
    """The number of directions."""
    calibration = problem.calibration
    regions = sum(problem.parameters[key].size for key in leaders(problem) if key in problem.parameters)
    templates = problem.basis.shape[1] if _followers(problem) else 0
    return regions + templates + len(calibration.gain_sigma) + sum(map(len, calibration.beam_modes.values()))


def _response(state: State, key: str, change: Floats) -> list[Floats]:
    """The derivative of the calibrated model maps along a change of one parameter's coordinates."""
    moved = replace(state, sky=shifted(state.sky, {key: _NUDGE * change}))
    result: list[Floats] = []
    for i, (old, new) in enumerate(zip(state.sky.system.views, moved.sky.system.views, strict=True)):
        before = state.sky.signal[i] + old.foreground_maps(state.amplitudes[i])
        after = moved.sky.signal[i] + new.foreground_maps(state.amplitudes[i])
        result.append((after * old.noise_factor / new.noise_factor - before) / _NUDGE)
    return result


def _dot(left: Maps, right: Maps) -> float:
    return sum(float(np.vdot(a, b)) for a, b in zip(left, right, strict=True))


class _Followers:
    """The per-pixel parameters as further linear amplitudes with a Gaussian prior, eliminated like the others."""

    def __init__(self, state: State) -> None:
        self.system, problem = state.sky.system, state.sky.system.problem
        self.keys = _followers(problem)
        self.labels = [{p: problem.parameters[key].labels(p) for p in problem.patches_of(key)} for key in self.keys]
        responses = [_response(state, key, np.ones(state.spectral[key].size)) for key in self.keys]
        self.weighted = [self.system.weigh(response) for response in responses]
        if self.keys:
            gram = np.array([self._project(response) for response in responses])
            for i, key in enumerate(self.keys):
                gram[i, i] += self._on_pixels(i, prior_precision(state.sky, key)) + 1e-12
            self.precision = np.einsum("iip->ip", gram)
            self.covariance = np.ascontiguousarray(np.linalg.inv(gram.T).T)

    def _on_pixels(self, i: int, values: Floats) -> Floats:
        return values[next(iter(self.labels[i].values()))]

    def on_values(self, rows: Floats) -> dict[str, Floats]:
        """One number for each parameter and pixel, as the parameters' own arrays."""
        return {
            key: np.bincount(next(iter(labels.values())), row).astype(np.float64)
            for key, labels, row in zip(self.keys, self.labels, rows, strict=True)
        }

    def _project(self, maps: Maps) -> Floats:
        return np.array(
            [sum(np.einsum("bsp,bsp->p", w, m) for w, m in zip(one, maps, strict=True)) for one in self.weighted]
        )

    def fit(self, maps: Maps) -> Floats:
        """The change of each parameter in each pixel that explains `maps` best."""
        return np.einsum("ijp,jp->ip", self.covariance, self._project(maps)) if self.keys else np.empty((0, 0))

    def weigh(self, maps: Maps) -> Maps:
        result = self.system.weigh(maps)
        for one, change in zip(self.weighted, self.fit(maps), strict=True):
            for out, weighted in zip(result, one, strict=True):
                out -= weighted * change
        return result


def find(state: State, preconditioner: Preconditioner) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Directions (direction, coordinate) by key, of unit posterior width; and the parameters' probe steps."""
    system, followers = state.sky.system, _Followers(state)
    root = isotropic.root(state.cl)
    operator, precondition = system.operator(root, followers.weigh), preconditioner.at(system, state.cl)
    priors = {key: prior_precision(state.sky, key) for key in leaders(system.problem)}
    probes: dict[str, Floats] = {key: np.zeros(prior.size) for key, prior in priors.items()}
    if followers.keys:
        probes |= followers.on_values(_PROBE / np.sqrt(followers.precision))
    found: list[dict[str, Floats]] = []
    leftovers: list[Maps] = []

    def follow(rhs: Floats, tolerance: float, lead: dict[str, Floats], response: Maps) -> None:
        x, free = system.split(cg.solve(operator, precondition, rhs, tolerance=tolerance)[0])
        alm = isotropic.multiply(root, x)
        leftovers.append([a + b for a, b in zip(system.expand(alm, free), response, strict=True)])
        still = {key: np.zeros(prior.size) for key, prior in priors.items()}
        following = followers.on_values(-followers.fit(leftovers[-1]))
        found.append({"x": x.ravel(), "alm": alm.ravel(), "free": free, **still, **lead, **following})

    if followers.keys and system.problem.basis.size:
        # Scaled so that every combination of these solutions is at least one posterior sigma long.
        for column in np.linalg.cholesky(system.template_precision()).T:
            follow(system.join(np.zeros(system.alm_shape), column), 0.05, {}, [np.zeros(1)] * len(system.views))
    for key, prior in priors.items():
        for i in np.flatnonzero(prior):
            unit = (np.arange(prior.size) == i) * 1.0
            response = _response(state, key, unit)
            conditional = np.sqrt(_dot(response, system.weigh(response)) + prior[i])
            probes[key][i] = _PROBE / conditional
            alm, free = system.contract(followers.weigh(response))
            tolerance = max(1e-6 * conditional, 0.05 * np.sqrt(prior[i]))
            follow(-system.join(isotropic.multiply(root.mT, alm), free), tolerance, {key: unit}, response)

    rows = {key: np.array([one[key] for one in found]) for key in found[0]}
    x = rows.pop("x")
    precision = x @ x.T + sum((rows[key] * prior) @ rows[key].T for key, prior in priors.items())
    for line, leftover in zip(precision, leftovers, strict=True):
        weighted = followers.weigh(leftover)
        line += [_dot(weighted, other) for other in leftovers]
    scale = np.diag(precision) ** -0.5
    values, vectors = np.linalg.eigh(precision * np.outer(scale, scale))
    whitening = (scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-12))).T
    return {key: whitening @ value for key, value in rows.items()}, probes

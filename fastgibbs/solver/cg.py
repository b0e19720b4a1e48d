"""Preconditioned conjugate gradients, stopped on the error in units of the posterior's width."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from fastgibbs.arrays import Floats
from fastgibbs.errors import ConvergenceError

TOLERANCE = 0.01
MAX_ITERATIONS = 20_000


def solve(
    apply: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    rhs: Floats,
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int | None = None,
) -> tuple[Floats, int]:
    """Solve A x = rhs until the error e has sqrt(e' A e) < `tolerance`; return x and the number of iterations.

    That norm bounds the error of every linear function of x in units of its posterior sigma. It is itself bounded
    through the smallest eigenvalue of M^-1 A (a Gauss-Radau bound), which the iteration's own coefficients reveal,
    so the rule holds for a weak preconditioner as for a strong one.
    """
    limit = max_iterations or MAX_ITERATIONS
    x, residual = np.zeros_like(rhs), rhs.copy()
    if not rhs.any():
        return x, 0
    direction = precondition(residual).copy()
    energy = float(residual @ direction)
    steps: list[float] = []
    ratios: list[float] = []
    damping, lowest = 1.0, np.inf
    for iteration in range(1, limit + 1):
        image = apply(direction)
        curvature = float(direction @ image)
        if not (0 < curvature < np.inf and 0 < energy < np.inf):
            raise ConvergenceError(
                f"the amplitude solve broke down at iteration {iteration}: the system is not finite and positive. "
                "Look for a degenerate model, or for noise far below the rounding error of the maps."
            )
        steps.append(energy / curvature)
        x += steps[-1] * direction
        residual -= steps[-1] * image
        preconditioned = precondition(residual)
        previous, energy = energy, float(residual @ preconditioned)
        ratios.append(energy / previous)
        damping /= damping + ratios[-1]
        # The eigenvalue only falls as the iteration goes on, so it is worth updating only when the test would pass.
        if 0 <= damping * energy < tolerance**2 * lowest:
            lowest = _lowest_eigenvalue(np.array(steps), np.array(ratios))
            if damping * energy < tolerance**2 * lowest:
                return x, iteration
        direction *= ratios[-1]
        direction += preconditioned
    raise ConvergenceError(
        f"the amplitude solve did not reach {tolerance} posterior sigma in {limit} iterations. "
        'Try preconditioner="mask", a lower lmax, or more noise to regularize the maps.'
    )


def _lowest_eigenvalue(steps: Floats, ratios: Floats) -> float:
    """The smallest eigenvalue of the Lanczos matrix that conjugate gradients builds implicitly."""
    diagonal = 1 / steps
    diagonal[1:] += ratios[:-1] / steps[:-1]
    return float(eigvalsh_tridiagonal(diagonal, np.sqrt(ratios[:-1]) / steps[:-1], select="i", select_range=(0, 0))[0])

"""Simultaneous perturbation stochastic approximation, with the gains of Spall (1998)."""

import numpy as np

from ssm_gpo.gpo.ledger import BudgetSpent, Ledger
from ssm_gpo.gpo.result import GUESSED_ERROR, SearchResult, Status, bare_result
from ssm_gpo.gpo.surrogate import Array

ALPHA, GAMMA = 0.602, 0.101
STABILITY = 0.1
"""Spall's A, as a share of the number of iterations."""
PERTURBATION, FIRST_STEP = 0.02, 0.02
"""Default c, and the size of the first steps that sets the default a, as shares of `scale`."""
PILOT_GRADIENTS = 3
LONGEST_STEP = 0.25
"""As a share of `scale`, so that one wild estimate cannot throw the iterate across the region."""


def spsa(
    ledger: Ledger,
    start: Array,
    *,
    lower: Array,
    upper: Array,
    scale: Array,
    effort: int,
    rng: np.random.Generator,
    a: float | None = None,
    c: float | None = None,
) -> SearchResult:
    """Ascend from `start` within a box, until the ledger's evaluations are spent.

    The step is `a / (k + A)^0.602` times a two-point estimate of the gradient, from a
    perturbation of `c / k^0.101` in every coordinate. A gain that is not given is set for each
    coordinate from its `scale`.
    """
    ledger.stage = "spsa"
    perturbation = PERTURBATION * scale if c is None else np.full(len(start), c)

    def gradient(point: Array, size: Array) -> tuple[Array, Array, Array]:
        offset = size * rng.choice([-1.0, 1.0], len(point))
        pair = np.clip([point + offset, point - offset], lower, upper)
        values = ledger.evaluate(pair, effort)
        if np.isinf(values).any():
            return np.zeros(len(point)), pair, values
        return (values[0] - values[1]) / (pair[0] - pair[1]), pair, values

    point = start
    status: Status = "converged"
    stability = STABILITY * (ledger.max_evals // 2)
    try:
        ledger.believe(point, float(ledger.evaluate(point[None], effort)[0]))
        gain = np.full(len(start), a or 0.0)
        if a is None:
            slopes = [gradient(point, perturbation)[0] * scale for _ in range(PILOT_GRADIENTS)]
            typical = float(np.abs(slopes).mean()) or 1.0
            gain = FIRST_STEP * scale**2 * (1 + stability) ** ALPHA / typical
        for k in range(1, (ledger.max_evals - ledger.count) // 2 + 1):
            slope, pair, values = gradient(point, perturbation / k**GAMMA)
            longest = LONGEST_STEP * scale
            step = np.clip(gain / (k + stability) ** ALPHA * slope, -longest, longest)
            point = np.clip(point + step, lower, upper)
            if np.isinf(values).sum() == 1:
                point = pair[values.argmax()]
            ledger.believe(point, float(values.mean()))
    except BudgetSpent:
        status = "budget"
    except KeyboardInterrupt:
        status = "interrupted"
    return bare_result(status, ledger, np.diag(GUESSED_ERROR * scale), effort)

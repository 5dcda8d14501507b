"""The paper's Algorithm 2 on a log-likelihood: one surrogate over one box, at one effort."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssm_gpo.gpo.geometry import latin_hypercube
from ssm_gpo.gpo.ledger import Ledger
from ssm_gpo.gpo.optimizer import Optimizer
from ssm_gpo.gpo.result import SearchResult, Status, bare_result
from ssm_gpo.gpo.surrogate import Array


def paper_search(
    ledger: Ledger,
    start: Array,
    *,
    lower: Array,
    upper: Array,
    effort: int,
    zeta: float,
    rng: np.random.Generator,
) -> SearchResult:
    """Spend the ledger's evaluations on expected improvement, and return the surrogate's peak."""
    size, width = len(start), upper - lower
    optimizer = Optimizer(
        [(0.0, 1.0)] * size,
        n_initial_points=0,
        random_state=int(rng.integers(2**32)),
        model_queue_size=1,
        acq_func_kwargs={"xi": zeta},
    )
    # Empirical Bayes has nothing to go on with the single first point of the paper.
    design = np.vstack([(start - lower) / width, latin_hypercube(2 * size + 2, size, rng)])
    cube, ledger.stage = np.clip(design[: ledger.max_evals], 0.0, 1.0), "design"
    status: Status = "converged"
    try:
        while True:
            values = ledger.evaluate(lower + cube * width, effort)
            so_far = optimizer.tell(cube.tolist(), (-values).tolist())
            ledger.believe(lower + np.array(so_far.x) * width, -so_far.fun)
            if ledger.count >= ledger.max_evals:
                break
            cube, ledger.stage = np.array([optimizer.ask()]), "acquisition"
    except KeyboardInterrupt:
        status = "interrupted"
    if status == "interrupted" or not optimizer.models:
        return bare_result(status, ledger, np.diag(width / 10), effort)

    final, model = optimizer.final_result(), optimizer.models[-1]
    ledger.believe(lower + np.array(final.x) * width, -final.fun)
    noise = float(np.sqrt(model.noise_))
    information = curvature(model.predict, np.array(final.x), rise=max(0.5, noise))
    result = replace(bare_result(status, ledger, np.diag(width / 10), effort), noise=noise)
    if np.linalg.eigvalsh(information)[0] <= 0:
        return result
    covariance = np.linalg.inv(information) * np.outer(width, width)
    return replace(result, covariance=covariance, frame=np.linalg.cholesky(covariance))


def curvature(loss: Callable[[Array], Array], point: Array, *, rise: float) -> Array:
    """Hessian of a function on the unit cube, from steps over which it rises by about `rise`.

    The mean of a Matérn 3/2 process bends to every noisy value, so its second derivative at a
    single point says little.
    """
    lengths, steps = np.geomspace(1e-4, 0.25, 40), np.eye(len(point))
    for index, axis in enumerate(np.eye(len(point))):
        offsets = np.outer(lengths, axis)
        rises = (loss(point + offsets) + loss(point - offsets)) / 2 - loss(point[None])
        room = max(min(point[index], 1 - point[index]), lengths[0])
        enough = (rises >= rise) | (lengths >= min(room, lengths[-1]))
        steps[index] *= lengths[enough.argmax()] / 2
    sums = (steps[:, None] + steps).reshape(-1, len(point))
    gaps = (steps[:, None] - steps).reshape(-1, len(point))
    second = loss(point + sums) + loss(point - sums) - loss(point + gaps) - loss(point - gaps)
    return second.reshape(steps.shape) / (4 * np.outer(np.diag(steps), np.diag(steps)))

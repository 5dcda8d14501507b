"""The paper's Algorithm 2 on a log-likelihood: one surrogate over one box, at one effort."""

import numpy as np

from ssm_gpo.gpo.geometry import latin_hypercube
from ssm_gpo.gpo.ledger import Ledger
from ssm_gpo.gpo.optimizer import Optimizer
from ssm_gpo.gpo.result import GUESSED_ERROR, SearchResult, Status, bare_result
from ssm_gpo.gpo.surrogate import Array


def paper_search(
    ledger: Ledger,
    start: Array,
    *,
    lower: Array,
    upper: Array,
    effort: int,
    zeta: float,
    floor: float | None,
    rng: np.random.Generator,
) -> SearchResult:
    """Spend the ledger's evaluations on expected improvement, and return the surrogate's peak."""
    size, width = len(start), upper - lower
    optimizer = Optimizer(
        [(0.0, 1.0)] * size,
        n_initial_points=0,
        random_state=int(rng.integers(2**32)),
        model_queue_size=1,
        floor=floor,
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
    if status != "interrupted" and optimizer.models:
        final = optimizer.final_result()
        ledger.believe(lower + np.array(final.x) * width, -final.fun)
    return bare_result(status, ledger, np.diag(GUESSED_ERROR * width), effort)

"""What every filter takes and gives."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ssm_gpo._types import Array
from ssm_gpo.compiler.program import Values

RESAMPLERS = ("systematic", "stratified", "multinomial", "residual")


@dataclass(frozen=True)
class Resampling:
    """Resample by `method` when the effective sample size is below `threshold` of the particles."""

    method: str = "systematic"
    threshold: float = 0.5


class Run(NamedTuple):
    loglik: float
    # The smallest effective sample size, and its row. If loglik is -inf, the row where it failed.
    min_ess: float
    worst_row: int
    # log p(row | earlier rows), which sum to loglik. From a row where it failed, they are -inf.
    rows: Array
    # Whether the Laplace filter found no mode, and ran as a bootstrap filter.
    fell_back: bool = False


class Filter(Protocol):
    def run(self, values: Values, n_particles: int, seed: int, resampling: Resampling) -> Run: ...

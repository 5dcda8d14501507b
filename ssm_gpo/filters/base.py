"""What a filter is: it starts, advances over rows, carries a state, and smooths.

A filter is built from a program's `Graphs` and holds no data. So one filter serves all parameters,
all units of a panel and all rows, and threads may share it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from ssm_gpo._seeds import generator as make_generator
from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.program import Inputs, Program, Values

RESAMPLERS = ("systematic", "stratified", "multinomial", "residual")
# A NumPy step costs as much as this many particles before it has moved any.
_STEP_OVERHEAD = 1000
# In particle-steps, about the time that compiling a kernel takes.
_WORTH_COMPILING = 5e6

# What a filter carries from one row to the next, as a matrix of floats in a layout of its own.
# Results store it, so a change to a layout needs a new version in `states/carried.py`.
State = Array


@dataclass(frozen=True)
class Traits:
    """All that code outside this folder may ask about a filter."""

    # The form in which it gives the law of the states: see `laws.py`.
    law: Literal["normal", "table", "sample"]
    # Whether the likelihood has no Monte Carlo error. Particles then do not matter, and the filter
    # has a `gradient`.
    is_deterministic: bool
    # Whether the expected value of its likelihood is the model's, which MCMC needs.
    is_unbiased: bool = True
    # Whether its variance falls faster than 1 / particles, as it does on quasi-random points.
    is_quasi_random: bool = False
    # Whether it has `row_logliks`, which takes many values of the parameters in one call.
    is_batched: bool = False
    # Whether it may have to leave out states that matter. `Run.shortfall` then says so.
    can_fall_short: bool = False


@dataclass(frozen=True)
class Resampling:
    """Resample by `method` when the effective sample size is below `threshold` of the particles."""

    method: str = "systematic"
    threshold: float = 0.5


class Settings(NamedTuple):
    """Of one run. A filter that has no particles ignores them."""

    n_particles: int = 1
    seed: int = 0
    resampling: Resampling = Resampling()


class Run(NamedTuple):
    loglik: float
    # The smallest effective sample size, and its row. If loglik is -inf, the row where it failed.
    min_ess: float
    worst_row: int
    # log p(row | earlier rows), which sum to loglik. From a row where it failed, they are -inf.
    rows: Array
    # Whether the Laplace filter found no mode, and ran as a bootstrap filter.
    fell_back: bool = False
    # If loglik is too low because the filter had to leave out states that matter, a warning.
    shortfall: str = ""


class Smoothed(NamedTuple):
    """The states given all the rows."""

    # Over paths, rows and the scalars of the state.
    paths: Array
    # How the paths were drawn, for the result's attributes.
    method: str
    # Unless the law is a sample, a function that gives each row's `Moments` or `Probabilities`.
    marginals: Any = None
    # Of a sample, for each row: the number of distinct particles that the paths pass through, and
    # the filter's effective sample size.
    distinct: Array = np.empty(0)
    ess: Array = np.empty(0)


class ZeroLikelihoodError(Exception):
    """No state can give this `row`. A particle filter adds its `particles`, a scalar to a row."""

    def __init__(self, row: int, particles: Array | None = None) -> None:
        super().__init__(row, particles)
        self.row, self.particles = int(row), particles


class Pass(ABC):
    """One run of a filter, which can stop at any row and go on.

    Use it under `np.errstate(all="ignore")`, since discarded particles may hold anything. At a row
    that no state can give, it raises `ZeroLikelihoodError`.
    """

    # For each row that has been recorded: log p(row | earlier rows), and the effective sample size.
    logliks: Array
    ess: Array

    @abstractmethod
    def advance(self, stop: int) -> None:
        """Go on to just before the row `stop`, and keep nothing of the rows on the way."""

    @abstractmethod
    def record(self, stop: int, size: int) -> Any:
        """The same, and return the filtered law at each row. A sample has `size` draws."""

    @abstractmethod
    def state(self) -> State:
        """After the last row that was recorded. `Filter.start` goes on from it."""


class RowGradient(Protocol):
    """The rows of one series' log-likelihood, and the gradient of their weighted sum."""

    def __call__(self, points: Values, weights: Array) -> tuple[Array, dict[Node, Array]]:
        """
        Parameters
        ----------
        points : the value of each parameter, with the points on a leading axis.
        weights : over points and rows, how many times each row counts. All rows of a unit count
            alike, and a unit of weight zero adds nothing to the gradient even if it is impossible.

        Returns
        -------
        The rows as `Filter.row_logliks` gives them, and each parameter's gradient in the shape of
        its value. A unit whose likelihood is zero adds nothing to the gradient.
        """


class Filter(ABC):
    traits: Traits

    @abstractmethod
    def start(self, inputs: Inputs, settings: Settings, state: State | None = None) -> Pass:
        """Before the first row: from `initial`, or from the `state` in which earlier rows ended."""

    @abstractmethod
    def smooth(
        self, inputs: Inputs, settings: Settings, n_paths: int, generator: np.random.Generator
    ) -> Smoothed:
        """`settings` are for the pass forwards, and `generator` draws the paths."""

    def run(self, inputs: Inputs, settings: Settings) -> Run:
        """The likelihood alone. A filter replaces this if it is faster when it records nothing."""
        forwards, n_rows = self.start(inputs, settings), len(inputs.timeline)
        try:
            with np.errstate(all="ignore"):
                forwards.record(n_rows, 1)
        except ZeroLikelihoodError as error:
            rows = np.where(np.arange(n_rows) < error.row, forwards.logliks, -np.inf)
            return Run(-np.inf, 0.0, error.row, rows)
        worst = int(forwards.ess.argmin())
        return Run(float(forwards.logliks.sum()), forwards.ess[worst], worst, forwards.logliks)

    def run_series(self, program: Program, values: Values, settings: Settings) -> Run:
        """Over all rows, and so over all units. A unit that fails leaves the others' rows alone."""
        panel = program.panel
        if panel is None:
            return self.run(program.inputs(values), settings)
        seeds = make_generator(settings.seed).integers(2**63, size=len(panel.labels)).tolist()
        runs = {
            unit: self.run(program.inputs(values, unit), settings._replace(seed=seeds[unit]))
            for unit in panel.rows
        }
        worst = min(runs, key=lambda unit: runs[unit].min_ess)
        rows = np.concatenate([run.rows for run in runs.values()])
        worst_row = panel.rows[worst].start + runs[worst].worst_row
        fell_back = any(run.fell_back for run in runs.values())
        return Run(float(rows.sum()), runs[worst].min_ess, worst_row, rows, fell_back)

    def is_worth_compiling(self, n_steps: float, n_particles: int) -> bool:
        """Whether backend="auto" takes the kernel, for a job of so many steps over all its runs."""
        per_step = _STEP_OVERHEAD + (0 if self.traits.is_deterministic else n_particles)
        return n_steps * per_step >= _WORTH_COMPILING

    def row_logliks(self, program: Program, data: Values, points: Values, n_points: int) -> Array:
        """If it is batched: over points and rows, and -inf from the row at which a point fails.

        `points` has the parameters, with a leading axis of `n_points`, and `data` has the rest.
        """
        raise NotImplementedError

    def gradient(self, program: Program, data: Values, parameters: Sequence[Node]) -> RowGradient:
        """If it is deterministic: in these inputs of the graphs, with the others as in `data`."""
        raise NotImplementedError

    def draw(self, state: State, size: int, generator: np.random.Generator) -> Array:
        """If its laws are samples: `size` draws from a state, with the scalars on the last axis."""
        raise NotImplementedError

    def thinned(self, state: State, n_floats: int, generator: np.random.Generator) -> State:
        """A rougher state of about `n_floats`, if this one has more and can do with fewer."""
        return state

    def smoothing_floats(self, inputs: Inputs) -> int:
        """How many floats `smooth` holds for each particle, beyond the paths that it returns."""
        return 0

"""Whether the forward filter for counts applies to a program, and whether it beats particles."""

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo.compiler.ir.evaluation import sampled
from ssm_gpo.compiler.program import Graphs, Probe, Program, Values
from ssm_gpo.compiler.structure.counts import CountChain, can_start_within
from ssm_gpo.filters.base import Filter
from ssm_gpo.filters.counts.filter import CountFilter
from ssm_gpo.filters.counts.ladder import LIMITS, chain_of

# As multiples of the largest observed value: the range that a run will often take, and the one
# that it must be able to take, since many individuals may go unseen.
_USUAL_RANGE, _SPARE_RANGE = 1.5, 3.0
# Small observed values say little about the counts, so this range must be possible anyway.
_LEAST_SPARE_LIMIT = 64
# With more moves in a step, particles find the maximum sooner, although they have no gradient.
_MOST_USUAL_MOVES = 300_000
# Counts that are drawn from the priors say nothing if a row's log density given them is lower.
_PLAUSIBLE_DENSITY = -50.0


def reason(program: Program, data: Values) -> str:
    """It looks at the data and the priors. That is advice: each run checks its own range."""
    columns = [np.abs(data[program.columns[name]]) for name in program.observation.values]
    largest = max(np.max(x, initial=0, where=np.isfinite(x)) for x in columns)
    usual = max(_USUAL_RANGE * largest, _largest_of_priors(program))
    spare = max(_SPARE_RANGE * largest, usual, _LEAST_SPARE_LIMIT)
    if spare > LIMITS[-1]:
        raise NotApplicableError(f"the counts may be well above {LIMITS[-1]:,}")
    chain = _chain_holding(program, usual)
    if chain.n_moves > _MOST_USUAL_MOVES:
        raise NotApplicableError(
            f"a step has {chain.n_moves:,} moves between counts of up to {chain.limit:,}"
        )
    _chain_holding(program, spare)
    return "the states are counts, and a modest range holds nearly all their probability"


def build(program: Program, native: bool) -> Filter:
    _chain_holding(program, 0)
    return program.once(("counts filter", native), lambda: CountFilter(program, native=native))


def _chain_holding(program: Graphs, count: float) -> CountChain:
    """The narrowest that holds this count, and some state that `initial` can give."""
    least = program.once("least limit", lambda: _least_limit(program), given=())
    limit = next(x for x in LIMITS if x >= max(count, least))
    try:
        return chain_of(program, limit)
    except NotApplicableError as obstacle:
        if limit == LIMITS[0]:
            raise
        raise NotApplicableError(
            f"the counts need a range of {limit:,}, in which {obstacle}"
        ) from None


def _least_limit(program: Graphs) -> int:
    for limit in LIMITS:
        if can_start_within(program, limit):
            return limit
    raise NotApplicableError(f"initial gives counts above {LIMITS[-1]:,}")


def _largest_of_priors(program: Program) -> float:
    """The largest count at the program's probes that could have given their row of the data."""
    largest, density = 0.0, program.observation_density
    for probe in program.probes:
        rng, n = np.random.default_rng(0), Probe.N_PARTICLES
        logs = sampled([density], probe.inputs(program), n, rng).get(density, -np.inf)
        is_plausible = np.broadcast_to(logs > _PLAUSIBLE_DENSITY, n)
        for states in probe.states.values():
            largest = np.nanmax(np.abs(states[is_plausible]), initial=largest)
    return largest

"""The ranges that a chain of counts can be listed in, each twice as wide as the one before."""

from collections.abc import Iterator

from ssm_gpo._errors import NotApplicableError
from ssm_gpo.compiler.program import Graphs
from ssm_gpo.compiler.structure.counts import CountChain, chain_within
from ssm_gpo.filters.counts.within import Range

# Beyond the last, the probabilities of a Poisson count span more than floats can hold.
LIMITS = (16, 32, 64, 128, 256, 512, 1024, 2048)
# A range will do if it loses no more of a unit's likelihood. The log-likelihood jumps by at most
# this where the range changes, which is too little for an optimiser to notice.
TOLERANCE = 1e-11
# A larger loss at the widest range is reported.
NOTABLE_LOSS = 1e-6


def chain_of(program: Graphs, limit: int) -> CountChain:
    """It is listed once, when it is first needed."""
    return program.once(("counts", limit), lambda: chain_within(program, limit), given=())


def ranges(program: Graphs, *, native: bool, least: int = 0) -> Iterator[Range]:
    """Up to the widest. Those below `least` are passed over, if a wider one exists."""
    for limit in LIMITS:
        if limit >= least or is_widest(program, limit):
            yield range_of(program, limit, native=native)
            if is_widest(program, limit):
                return


def range_of(program: Graphs, limit: int, *, native: bool) -> Range:
    chain = chain_of(program, limit)
    return program.once(("range", limit, native), lambda: Range(program, chain, native=native))


def is_widest(program: Graphs, limit: int) -> bool:
    is_last = limit == LIMITS[-1] or chain_of(program, limit).is_complete
    return is_last or not _can_list(program, 2 * limit)


def _can_list(program: Graphs, limit: int) -> bool:
    try:
        chain_of(program, limit)
    except NotApplicableError:
        return False
    return True


def shortfall(program: Graphs, limit: int) -> str:
    """The warning for a loss at the widest range."""
    return (
        f"The forward filter sums over the counts of {program.name!r} up to {limit:,}, and at "
        "these parameters it leaves out counts that matter. So the likelihood is too low, and the "
        "states are not to be trusted. If the counts can really be so large, use "
        "filter_type='bootstrap'. If a search has led here, the data may set no upper limit on "
        "them, as when many individuals are each rarely seen: bound the rate, or give it a prior."
    )

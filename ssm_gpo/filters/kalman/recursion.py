"""The memory of the Kalman loop, and the call of it: in Python, or as machine code."""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.native.calling import native_function
from ssm_gpo.filters import exact
from ssm_gpo.filters.exact import Steps, strided
from ssm_gpo.filters.kalman import adjoint, adjoint_algebra, algebra, factor, loop, steady, tape
from ssm_gpo.filters.kalman.loop import SLACK, Factors, Law, Record, Sizes
from ssm_gpo.filters.kalman.steady import Gains
from ssm_gpo.filters.kalman.tape import Stretch, Tape
from ssm_gpo.filters.laws import Normals

# The tables of the transition, of the observation and of the data.
Laws = tuple[list[Array], list[Array], Array]
NO_TAPE = Tape(False, np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64))
_ALL_STEPS = Stretch(0, 0, 0, 0, np.empty(0, np.int64))


def runner(function: Callable[..., None], native: bool) -> Callable[..., None]:
    """One of this folder's loops: as machine code if `native`, and otherwise as it is."""
    helpers = exact, adjoint, adjoint_algebra, algebra, factor, loop, steady, tape
    return native_function(function, *helpers) if native else function


def sizes_of(
    k: int, n_flat: int, width: int, shapes: tuple[int, int, int], *, is_linked: bool = False
) -> Sizes:
    """For `k` states that start from `width` coordinates. The rest is as in `Recursion`."""
    n_noises, n_observed, n_shared = shapes
    n_link = k + n_flat if is_linked else 0
    # The work space has a row for each state, and one for the terms of sums.
    height = k + n_shared + n_link + k + 1
    # The most columns that pile up, and then those of a move, a row and an element.
    room = max(width, n_flat + 2 * k + n_link + SLACK + n_shared) + n_noises + n_shared + 1
    return Sizes(k, n_flat, n_noises, n_observed, n_shared, n_link, height, room)


class Recursion:
    """The factors of `n_points` points, from the `start` law of each, or from one for all.

    `kept` is 0 for the scalars of accumulators, and 1 for the other states. `shapes` counts the
    noises of a move, the observed elements, and the errors that those share. Smoothing needs a
    recursion that `is_linked`, and a reverse pass one that `is_for_gradient`.
    """

    def __init__(
        self,
        start: Normals,
        n_points: int,
        kept: Array,
        shapes: tuple[int, int, int],
        *,
        native: bool,
        is_linked: bool = False,
        is_for_gradient: bool = False,
    ) -> None:
        n_flat, width = start.flat.shape[-1], start.flat.shape[-1] + start.loading.shape[-1]
        self.sizes = sizes_of(len(kept), n_flat, width, shapes, is_linked=is_linked)
        k, _, _, n_observed, n_shared, _, height, room = self.sizes
        self._loop, self._kept = runner(loop.recurse, native), np.append(kept, np.zeros(n_shared))

        means, matrices = np.zeros((n_points, height)), np.zeros((n_points, height, room))
        means[:, :k] = start.mean
        matrices[:, :k, :n_flat], matrices[:, :k, n_flat:width] = start.flat, start.loading
        counts = np.empty((n_points, 2), np.int64)
        counts[:] = n_flat, width
        self._factors = Factors(means, matrices, counts)
        by_element = np.zeros((n_points, n_observed, k + n_shared))
        spreads, log_spreads = np.full((2, n_points, n_observed), np.nan)
        n_repeats = np.full(n_points, -1, np.int64)
        trial = is_for_gradient, np.zeros((n_points, k + n_shared))
        self._gains = Gains(np.zeros(height), by_element, spreads, log_spreads, n_repeats, *trial)

    def copy(self) -> "Recursion":
        """One that goes on from here by itself."""
        other = copy.copy(self)
        other._factors = Factors(*map(np.copy, self._factors))
        other._gains = Gains(*map(copy.copy, self._gains))
        return other

    @property
    def n_flat(self) -> int:
        """How many coordinates of the first point are still flat."""
        return int(self._factors.counts[0, factor.N_FLAT])

    def add_logliks(
        self,
        steps: Steps,
        move: Sequence[Array],
        seen: Sequence[Array],
        data: Array,
        tape: Tape = NO_TAPE,
        stretch: Stretch = _ALL_STEPS,
    ) -> None:
        """As `advance`, where only the log-likelihood will be wanted. It may use a steady state."""
        is_constant = all(table.shape[1] == 1 for table in (*move[1:], *seen[1:]))
        # The tables of a single step do not show whether they change.
        self._call(
            steps, move, seen, data, _NOTHING, is_constant and steps.n_steps > 1, tape, stretch
        )

    def advance(
        self, steps: Steps, move: Sequence[Array], seen: Sequence[Array], data: Array
    ) -> None:
        """Take these steps, and add their terms to `steps.logliks`.

        `move` and `seen` are the tables of two `Law`s, and `data` is that of the observations. Each
        is over points and steps, with a single entry along an axis where it does not change.
        """
        self._call(steps, move, seen, data, _NOTHING, False)

    def record(
        self, steps: Steps, move: Sequence[Array], seen: Sequence[Array], data: Array
    ) -> Record:
        """As `advance`, for a single point, with the laws at each row."""
        k, m, n_link = self.sizes.states, self.sizes.observed, self.sizes.link
        n_rows = np.count_nonzero(steps.observes)
        shapes = (k,), (k, k + self.sizes.flat), (m,), (m,), (n_link,), (n_link, 2 * n_link)
        arrays = [np.zeros((n_rows, *shape)) for shape in shapes]
        record = Record._make([True, *arrays, np.zeros(n_rows, np.int64)])
        self._call(steps, move, seen, data, record, False)
        return record

    def _call(
        self,
        steps: Steps,
        move: Sequence[Array],
        seen: Sequence[Array],
        data: Array,
        record: Record,
        may_settle: bool,
        tape: Tape = NO_TAPE,
        stretch: Stretch = _ALL_STEPS,
    ) -> None:
        tables = Law(*map(strided, move)), Law(*map(strided, seen)), strided(data)
        work = self._kept, self._gains, record, tape, stretch, may_settle
        self._loop(steps, self.sizes, self._factors, *tables, *work)


_NOTHING = Record._make([False, *[np.empty(0)] * 6, np.empty(0, np.int64)])


def joined(records: Sequence[Record]) -> Record:
    """Of consecutive chunks of steps."""
    if len(records) == 1:
        return records[0]
    return Record(True, *map(np.concatenate, zip(*(own[1:] for own in records), strict=True)))


def states_of(record: Record) -> Normals:
    k = record.means.shape[1]
    return Normals(record.means, record.factors[..., k:], record.factors[..., :k])


def start_law(tables: Sequence[Array]) -> Normals:
    """Over points. An invalid mean is NaN."""
    mean, flat, loading, is_valid = (x[:, 0, 0] for x in tables)
    return Normals(np.where(is_valid[:, None], mean, np.nan), flat, loading)


def laws_at(steps: Steps, tables: Sequence[Array]) -> Laws:
    """An invalid step gets -inf in `steps`."""
    parts = [x[:, :, 0] for x in tables]
    (*move, is_move_valid), (*seen, is_seen_valid), observed = parts[:4], parts[4:8], parts[8]
    if not (is_move_valid.all() and is_seen_valid.all()):
        is_used = steps.observes & ~np.isnan(observed).all(axis=2)
        is_invalid = (steps.moves & ~is_move_valid) | (is_used & ~is_seen_valid)
        np.copyto(steps.logliks, -np.inf, where=is_invalid)
    return move, seen, observed

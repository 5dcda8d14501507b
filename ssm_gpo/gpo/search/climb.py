"""Ascents by rounds. A simplex gives slope and curvature, and a few Newton steps are tried.

Every array has the climbs on its first axis, so that hundreds cost Python no more than one.
"""

import numpy as np

from ssm_gpo.gpo.geometry import random_rotation, simplex, trust_region_step
from ssm_gpo.gpo.ledger import HUGE, totals
from ssm_gpo.gpo.search.scores import LOUD, QUIET, bias, noise_variance
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.surrogate import Array, Flags

# In standard errors: the least radius of the simplex. The slope's error from noise and from uneven
# curvature are equal at a squared radius of sqrt(8 d) times the noise.
_LEAST_RADIUS = 0.2
# The share of the mean curvature that is added along every axis. It keeps a direction that the rows
# hardly see from running off, and lets an axis grow about threefold in a round.
_RIDGE = 0.1
# The outer products' trace is trusted to this share of itself, against the measured curvature.
_TRACE_ERROR = 0.5
# The steps that are tried: multiples of the Newton step, and of the last move. Each costs as much
# as a corner of the simplex, so a climb tries no more of them than it has dimensions, or two.
_TRIALS = np.array([(1.0, 0.0), (0.4, 0.0), (2.5, 0.0), (1.0, 0.6), (0.5, 1.0)])
# In reaches: the longest Newton step; and the dimensions at which its square has doubled.
_TRUST, _TRUST_DIMENSIONS = 1.5, 8
# What becomes of the step's length, or the simplex's, after a round in which all failed.
_RETREAT = 0.15
# Rounds without a gain, after which a climb has stalled; and the most rounds that it may have.
_PATIENCE, _MAX_ROUNDS, _MAX_ROUNDS_PER_DIMENSION = 3, 25, 3
# Noise that is quiet, and under this share of the last promise, can be overlooked.
_FAINT = 0.02
# A step that the trust region cuts short is on a slope, so its tolerance is this much less.
_ON_A_SLOPE = 8.0
# An effort is small if it is under this share of the budget, over the squared dimension. It is
# raised when a round promises less than so many deviations of the noise.
_SMALL_EFFORT, _SOON = 1 / 64, 10.0
# The budget must buy this many runs for each dimension. A climb forgets its earlier rounds, so
# dearer runs are left to the last stage, which averages them.
RUNS_AT_MOST_EFFORT = 64
# With noise, the most by which the curvature grows in a round. One corner may have exploded.
_MOST_SHRINKING = 1e4
# In reaches: limits on an axis, which keep its powers finite.
_LENGTH_LIMITS = (1e-70, 100.0)


class Climbs:
    """They all run at one effort.

    Attributes
    ----------
    promises : the gain that each last Newton step promised.
    illusions : the part of that which is to be expected from noise alone.
    followers : the starts that each stands for, with those that have joined it.
    """

    def __init__(self, setting: Setting, starts: list[Summit]) -> None:
        self._setting, self.effort, self._round = setting, max(x.effort for x in starts), 0
        self.points = np.array([start.point for start in starts])
        self.heights = np.array([start.height for start in starts])
        self.noise = np.array([setting.effort.noise_at(self.effort, start) for start in starts])
        self.promises, self.gains, self._records = np.multiply.outer(
            [1, 1, -1], self.noise + np.inf
        )
        self.illusions, self._idle = np.zeros((2, len(starts)))
        # Runs fail at the centre, or go on failing as the simplex shrinks: too few particles.
        self._is_failing = np.zeros(len(starts), bool)
        self._moves, self._strides = np.zeros_like(self.points), np.ones(len(starts))
        self._rows: Array | None = None
        self._strictness = np.ones(len(starts))
        self.followers = np.ones(len(starts), int)
        self._set_frames(np.array([start.frame for start in starts]))

    def __len__(self) -> int:
        return len(self.points)

    def keep(self, chosen: Array) -> None:
        vars(self).update(
            {k: x[chosen] for k, x in vars(self).items() if isinstance(x, np.ndarray)}
        )

    def summit(self, index: int) -> Summit:
        frame = self._axes[index] * np.minimum(self._lengths[index], 1.0)
        height, noise = float(self.heights[index]), float(self.noise[index])
        return Summit(self.points[index].copy(), height, frame, self.effort, noise)

    def are_done(self, tolerances: Array) -> Flags:
        """Near the top, or as near as noise lets one round tell: the last stage can average."""
        is_near = self.promises < np.maximum(tolerances / self._strictness, 2 * self.illusions)
        is_near &= self.gains < 2 * (tolerances + self.noise)
        most = _MAX_ROUNDS + _MAX_ROUNDS_PER_DIMENSION * self._setting.n_dims
        is_sharp = ~self.want_effort & ~self.are_blurred
        # At the most effort, a round costs as much as one of the last stage, which gets further.
        is_dear = self.effort >= self._setting.affordable(RUNS_AT_MOST_EFFORT)
        return ((is_near | (self._idle >= _PATIENCE - is_dear)) & is_sharp) | (self._round >= most)

    @property
    def are_blurred(self) -> Flags:
        """Whether noise will soon matter, while more effort would still cost next to nothing."""
        setting = self._setting
        small = min(_SMALL_EFFORT * setting.budget / setting.n_dims**2, setting.effort.most)
        return (self.effort < small) & (self.noise > QUIET) & (self.promises < _SOON * self.noise)

    @property
    def want_effort(self) -> Flags:
        """Whether loud noise is what stops progress.

        A step that is shrunk as it should be gains signal² / (signal + illusion), and the illusion
        falls as one over the effort. So the gain for each unit of effort is greatest where the two
        are equal.
        """
        is_held = (self.promises < 2 * self.illusions) | (self._idle > 1)
        is_affordable = self.effort < self._setting.affordable(RUNS_AT_MOST_EFFORT)
        is_noisy = (is_held & (self.noise > LOUD) & is_affordable) | self._is_failing
        return is_noisy & (self.effort < self._setting.effort.most)

    def move_leader(self, summit: Summit) -> None:
        self.points[0], self.heights[0], self._rows, self._idle[0] = (
            summit.point,
            summit.height,
            None,
            0,
        )

    def raise_effort(self, effort: int) -> None:
        self.noise = self.noise * (self.effort / effort) ** (self._setting.effort.decay / 2)
        self.effort, self._rows, self._records[:], self._idle[:] = effort, None, -np.inf, 0

    def advance(self, tolerances: Array) -> None:
        """One round. A gain of less than half its tolerance does not count as progress."""
        size, self._round = self._setting.n_dims, self._round + 1
        corners = simplex(size) @ random_rotation(size, self._setting.rng)
        probes = self._axes * self._probe_lengths()[:, None]
        # The value by which a centre was chosen is too high, so it is run again if that matters.
        is_faint = np.all(self.noise < np.minimum(_FAINT * self.promises, QUIET))
        repeats = 2 if self._rows is None else int(self.noise.any() and not is_faint)
        offsets = np.vstack([corners, np.zeros((repeats, size))]) @ probes.mT
        rows = self._evaluated(self.points[:, None] + offsets)
        known = [] if self._rows is None else [self._rows[:, None]]
        centres, n_centres = _filled(np.concatenate([*known, rows[:, size + 1 :]], axis=1))
        around, n_around = _filled(rows[:, : size + 1])
        if centres.shape[1] > 1:
            measured = np.where(n_centres > 1, np.sqrt(noise_variance(centres)), self.noise)
            self.noise = np.where(self.noise > 0, np.sqrt(measured * self.noise), measured)
        sees, levels = (n_centres > 0) & (n_around > size / 2), totals(centres).mean(axis=1)
        self._is_failing = (n_centres < centres.shape[1]) | ((n_around <= size) & (self._idle > 1))
        self._rows = np.where(n_centres[:, None] > 0, centres[:, -1], -np.inf)
        self.heights = np.where(sees, totals(centres[:, -1]) + bias(self.noise), self.heights)

        frames, gradients = self._learned(probes, corners, around - centres.mean(axis=1)[:, None])
        blind = _RETREAT * self._axes * self._lengths[:, None]
        slopes, curvatures = self._set_frames(
            np.where(sees[:, None, None], frames, blind), gradients
        )
        self._try_steps(slopes * sees[:, None], curvatures, levels, sees, tolerances)
        is_higher = self.heights > self._records + tolerances / self._strictness / 2
        self._records = np.maximum(self._records, self.heights)
        self._idle = np.where(is_higher, 0, self._idle + 1)

    def _evaluated(self, points: Array) -> Array:
        rows = self._setting.ledger.rows(points.reshape(-1, points.shape[-1]), self.effort)
        return rows.reshape(*points.shape[:-1], rows.shape[-1])

    def _probe_lengths(self) -> Array:
        size = self._setting.n_dims
        radii = np.maximum(np.sqrt(np.sqrt(8 * size) * self.noise), _LEAST_RADIUS)
        radii = np.where((self.noise > 0) | (self._round > 1), radii, 1.0)
        # A corner moves each coordinate by about its distance over the root of the dimension.
        return np.minimum(radii[:, None] * self._lengths, np.sqrt(size) / 2)

    def _set_frames(self, frames: Array, gradients: Array | None = None) -> tuple[Array, Array]:
        """Keep them as axes of one reach and their lengths; give slopes and curvatures on those."""
        reach = self._setting.reach(self.points)[..., None]
        directions, lengths, turns = np.linalg.svd(frames / reach)
        lengths = np.clip(lengths, _LENGTH_LIMITS[0], 1 / _LENGTH_LIMITS[0])
        self._axes, self._lengths = reach * directions, np.minimum(lengths, _LENGTH_LIMITS[1])
        turned = 0.0 if gradients is None else np.einsum("kij,kj->ki", turns, gradients)
        return turned / lengths, lengths**-2.0

    def _learned(self, probes: Array, corners: Array, changes: Array) -> tuple[Array, Array]:
        """From the rows' changes at the corners: frames that suit the curvature, and the slopes."""
        size, noise, tiny = self._setting.n_dims, self.noise, np.finfo(float).tiny
        differencing = corners.T * size / (size + 1)
        scores = differencing @ changes
        # About their mean, since far from the top the slope would pass for curvature along itself.
        weights = self._setting.ledger.weights
        centred = weights.centred(scores)
        products, axes = np.linalg.eigh(centred @ centred.mT)
        products = np.maximum(products, 0.0) + _RIDGE * products.mean(axis=1, keepdims=True) + tiny
        # Far from the top the outer products are much too large. The fall to the corners is not.
        predicted, measured = products.mean(axis=1), 2 * np.abs(totals(changes).mean(axis=1))
        doubt = 2 * noise * np.sqrt(1 / 2 + 1 / (size + 1))
        trust = 1 / (1 + (doubt / (_TRACE_ERROR * predicted)) ** 2)
        traces = trust * np.maximum(measured, doubt) + (1 - trust) * predicted
        # Below this, noise or rounding alone would carry a step out of reach.
        rounding = (1 + np.abs(self.heights).clip(max=HUGE)) * np.finfo(float).eps
        least = np.maximum(noise * np.sqrt(size), rounding)
        curvatures = np.maximum(products / predicted[:, None] * traces[:, None], least[:, None])
        curvatures = np.minimum(curvatures, np.where(noise > 0, _MOST_SHRINKING, np.inf)[:, None])
        self.illusions = noise**2 * size / (size + 1) * np.sum(1 / curvatures, axis=1) / 2
        axes = axes / np.sqrt(curvatures[:, None])
        # A corner that falls further than the others would tilt the slope. Its rows give it away:
        # by Bartlett's identity, the fall goes with the variance of their changes.
        spreads = np.square(weights.centred(changes)).mean(axis=2)
        falls = spreads / (spreads.mean(axis=1, keepdims=True) + tiny) * traces[:, None] / 2
        slopes = totals(scores) + (falls @ differencing.T if noise.any() else 0.0)
        return probes @ axes, np.einsum("ki,kij->kj", slopes, axes)

    def _try_steps(
        self, slopes: Array, curvatures: Array, levels: Array, sees: Flags, tolerances: Array
    ) -> None:
        """Each is shortened only along the axes that would leave its reach (Moré 1978)."""
        size, index = self._setting.n_dims, np.arange(len(self))
        trials = _TRIALS[: max(size, 2)]
        factors = np.column_stack([np.ones(len(self)), np.outer(self._strides, trials[:, 0])])[
            ..., None
        ]
        radii = np.minimum(factors, 1.0) * _TRUST * np.sqrt(1 + size / _TRUST_DIMENSIONS)
        steps = radii * trust_region_step(
            radii * slopes[:, None], radii**2 * curvatures[:, None] / factors
        )
        promises = np.sum((slopes - curvatures * steps[:, 0] / 2) * steps[:, 0], axis=1)
        is_cut = np.linalg.norm(steps[:, 0], axis=1) > radii[:, 0, 0] / 2
        self._strictness = np.where(is_cut & (self.noise > 0), _ON_A_SLOPE, 1.0)
        self.promises = np.where(sees, promises, np.inf)
        signals = 1 - self.illusions / np.maximum(
            promises, 2 * self.illusions + np.finfo(float).tiny
        )
        moves = signals[:, None, None] * steps[:, 1:] @ self._axes.mT
        moves += trials[:, 1:] * self._moves[:, None]

        is_wanted = (trials[:, 1] == 0) | self._moves.any(axis=1, keepdims=True)
        is_wanted[:, 1:] &= (promises > tolerances / self._strictness)[:, None]
        is_wanted &= sees[:, None]
        rows = np.full((*is_wanted.shape, self._setting.ledger.n_rows), -np.inf)
        rows[is_wanted] = self._evaluated((self.points[:, None] + moves)[is_wanted])
        best = totals(rows).argmax(axis=1)
        values = totals(rows[index, best])
        self.gains, is_taken = np.maximum(values - levels, 0.0), values > levels - self.noise
        self._moves = moves[index, best] * is_taken[:, None]
        self.points = self.points + self._moves
        assert self._rows is not None
        self._rows = np.where(is_taken[:, None], rows[index, best], self._rows)
        luck = self.noise * (is_wanted.sum(axis=1) > 1)
        self.heights = np.where(is_taken, values + bias(self.noise) - luck, self.heights)
        lengthened = np.sqrt(self._strides * trials[best, 0])
        self._strides = np.where(is_taken, lengthened, self._strides * np.where(sees, _RETREAT, 1))


def _filled(rows: Array) -> tuple[Array, Array]:
    """A run that failed is given the rows of the lowest other, which turns the slope away.

    It returns too how many of each climb's runs did not fail.
    """
    values = totals(rows)
    is_finite = values > -np.inf
    if not is_finite.all():
        lowest = rows[np.arange(len(rows)), np.where(is_finite, values, np.inf).argmin(axis=1)]
        rows = np.where(is_finite[..., None], rows, np.nan_to_num(lowest[:, None], neginf=0.0))
    return rows, is_finite.sum(axis=1)

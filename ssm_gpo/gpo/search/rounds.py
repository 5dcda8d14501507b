"""What each round of the last stage may spend, and when the stage ends.

A round is sized to close the gap between the errors that are left and those that are aimed for.
"""

import numpy as np

from ssm_gpo.gpo.search.peak import TOLERATED_REGRET, Peak, tolerated_curvature_error
from ssm_gpo.gpo.search.scores import LOUD, QUIET
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.search.window import MOST_POINTS

# In radii of the design: a move that has settled.
SETTLED = 0.5
# The number of dimensions for which the noise and the surrogate's priors are stated.
FEW = 3
# What is aimed for while the budget lasts: nats lost to Monte Carlo error for each coordinate, and
# the relative error of a variance, which is twice that of a standard error.
_REGRET, _CURVATURE_ERROR = 0.004, 0.14
# The noise of the first round. More dimensions have more points to average.
_FIRST_NOISE = 0.12
# Less noise saves rounds, so it is brought down to this while a run costs this share of `cheap`.
_FAINT_NOISE, _FREE_SHARE = 0.02, 2.0**-12
# The fewest pairs in a round. The window holds so many of the largest rounds.
_LEAST_PAIRS, _HELD_ROUNDS = 3, 3
# Evaluations for each pair, with its share of centres and trials.
_ROUND_EVALUATIONS = 4
# The most by which the cost grows in a round.
_MOST_GROWTH = 4.0
# In deviations of the noise: a promise that can be followed with much less effort.
_STEEP = 6.0
# Effort is raised to quiet a loud filter only while the budget buys this many runs for each
# dimension. Beyond that, more points get further than quieter ones.
_LOUD_RUNS = 128
# The window forgets as it fills. So it ends after so many rounds that leave this share of the way.
_PATIENCE, _NEARER = 3, 0.8
# The budget lasts at least this many rounds, and one more for each `FEW` dimensions, to a limit.
_ROUNDS, _ENOUGH_ROUNDS = 2, 9
# There are at most so many rounds, and one more for each dimension.
_MAX_ROUNDS = 12


class Rounds:
    """The next round has `pairs` opposite pairs of points. Its cost is their total effort."""

    def __init__(self, setting: Setting, start: Summit) -> None:
        self._setting, size = setting, setting.n_dims
        self.most = _MAX_ROUNDS + size
        # While the estimate moves, a round has one pair for each coordinate. Then it has enough
        # that two rounds determine every entry of the Hessian.
        self.few_pairs = max(size, min(size * (size + 1), 2 * _LEAST_PAIRS), _LEAST_PAIRS)
        self._many_pairs = max(
            self.few_pairs, min(size * (size + 1), MOST_POINTS // 2) // _HELD_ROUNDS
        )
        self._share = setting.budget / min(_ROUNDS + size / FEW, _ENOUGH_ROUNDS)
        self.pairs, self._effort = self.few_pairs, self._first_effort(start)
        self._left, self._nearest, self._idle = np.inf, np.inf, 0
        self._has_travelled = False

    def effort(self, summit: Summit) -> int:
        setting, limits = self._setting, self._setting.effort
        audible = min(limits.for_noise(LOUD, summit), setting.affordable(_LOUD_RUNS))
        affordable = limits.scaled(1, max(self._left, self._share) / self.few_pairs / 2)
        self._effort = min(max(self._effort, audible), affordable)
        return self._effort

    def plan_next(self, peak: Peak, moved: float, cost: float) -> bool:
        """After a round that cost and moved so much. False if there is to be no other."""
        setting, ledger = self._setting, self._setting.ledger
        aimed, tolerated = self._shortfalls(peak)
        is_settled = has_settled(peak, moved)
        is_nearer = not is_settled or aimed < _NEARER * self._nearest
        self._nearest, self._idle = (aimed, 0) if is_nearer else (self._nearest, self._idle + 1)
        # What was spent on the way to the top has bought no precision there.
        self._has_travelled |= peak.is_rising
        may_overdraw = not is_settled or tolerated > 1 or self._has_travelled
        self._left = (setting.overdraft if may_overdraw else setting.budget) - ledger.spent
        if (
            (is_settled and max(aimed, tolerated) <= 1)
            or self._left < self.few_pairs * self._effort
            or self._idle == _PATIENCE
        ):
            return False
        growth = np.clip(aimed - 1, 1, _MOST_GROWTH if moved < SETTLED else np.sqrt(2))
        cost *= growth if moved < 1 else self.few_pairs / self.pairs
        self._divide(min(cost, self._most_cost(peak, moved)))
        # The probes need about as many evaluations as two rounds.
        needed = _ROUND_EVALUATIONS * (self.pairs + 2 * setting.n_dims)
        return not (is_settled and ledger.count + needed > ledger.max_evals)

    def _most_cost(self, peak: Peak, moved: float) -> float:
        share, summit = self._share, peak.summit
        if summit.noise > LOUD:
            # A loud filter's estimate wanders to the end, and more places give a better mean.
            most = share / 2
        elif share > 2 * self._many_pairs * self._effort:
            # A share buys all the points that a round can use, and further rounds would only push
            # earlier ones out of the window. So what is left goes into the rounds that it holds.
            most = max(share, self._left / _HELD_ROUNDS)
        else:
            most = share
        if moved > 1 or peak.promise > _STEEP * (summit.noise + peak.regret):
            most = min(most, 2 * self.few_pairs * self._setting.effort.for_noise(QUIET, summit))
        return min(most, self._left)

    def _divide(self, cost: float) -> None:
        """More points serve better than more effort, until they determine the whole Hessian."""
        pairs = int(np.clip(cost / self._effort / 2, self.few_pairs, self._many_pairs))
        self._effort = self._setting.effort.scaled(1, cost / pairs / 2)
        self.pairs = int(np.clip(cost / self._effort / 2, self.few_pairs, 2 * self._many_pairs))

    def _first_effort(self, summit: Summit) -> int:
        """If a round's share of the budget will not do, little is spent until the top is near."""
        setting, limits = self._setting, self._setting.effort
        noise = _FIRST_NOISE * np.sqrt(max(setting.n_dims / FEW, 1))
        wanted, faint = (
            limits.for_noise(x * setting.tolerance, summit) for x in (noise, _FAINT_NOISE)
        )
        affordable = limits.scaled(1, self._share / self._many_pairs / 2)
        effort = wanted if wanted <= affordable else limits.scaled(affordable, 1 / _MOST_GROWTH)
        return max(effort, min(faint, limits.scaled(1, _FREE_SHARE * limits.cheap), affordable))

    def _shortfalls(self, peak: Peak) -> tuple[float, float]:
        """The largest error variance over what is aimed for, and over what is tolerated."""
        regret = peak.regret / self._setting.n_dims
        error = float(peak.curvature_error[~peak.undetermined].max(initial=0.0))
        aimed = max(regret / _REGRET, (error / _CURVATURE_ERROR) ** 2)
        limit = tolerated_curvature_error(self._setting.n_dims)
        tolerated = max(regret / TOLERATED_REGRET, (error / limit) ** 2)
        return aimed / self._setting.tolerance**2, tolerated / self._setting.tolerance**2


def has_settled(peak: Peak, moved: float) -> bool:
    return moved < SETTLED and not peak.is_rising

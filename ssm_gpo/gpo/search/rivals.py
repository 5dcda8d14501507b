"""Other summits that are about as high as a peak, and how far their fits to the data differ."""

import numpy as np

from ssm_gpo.gpo.ledger import totals
from ssm_gpo.gpo.result import ABOUT_EQUAL, DISTINCT, Rival
from ssm_gpo.gpo.search.peak import Peak
from ssm_gpo.gpo.search.probes import repeated
from ssm_gpo.gpo.search.race import OUT_OF_THE_RUNNING
from ssm_gpo.gpo.search.scores import bias
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.surrogate import Array
from ssm_gpo.gpo.weights import has_enough_rows


def rivals_of(setting: Setting, peak: Peak, summit: Summit, others: list[Summit]) -> list[Rival]:
    """Among the other summits and the peak's mirror images, by fresh values, highest first.

    `summit` is the peak's, at the effort for these runs.
    """
    errors = np.where(peak.undetermined, np.inf, np.sqrt(np.diag(peak.natural())))

    def differs(points: Array, other: Array) -> Array:
        return np.abs(points - other) > DISTINCT * errors

    region, here = setting.region, summit.point
    has_image = (np.abs(here + region.middle) < region.width / 2) & differs(-here, here)
    images = (here - 2 * np.diag(here))[has_image]
    heights = [*setting.ledger.evaluate(images, summit.effort), *(x.height for x in others)]
    points = np.vstack([images, *(x.point for x in others)])
    least = summit.height - (OUT_OF_THE_RUNNING if summit.noise else ABOUT_EQUAL)
    rivals, tried, own = list[Rival](), [here], None
    for point in points[np.greater(heights, least)]:
        if differs(np.array(tried), point).any(axis=1).all():
            tried.append(point)
            rows = repeated(setting, summit, point)
            height = float(totals(rows).mean() + bias(summit.noise))
            if height > summit.height - ABOUT_EQUAL:
                own = repeated(setting, summit, here) if own is None else own
                scaled, distance = setting.ledger.weights.scaled, np.inf
                if has_enough_rows(rows.shape[1], len(here)):
                    distance = _distance(scaled(own), scaled(rows))
                rivals.append(Rival(point, height, differs(point, here), distance))
    return sorted(rivals, key=lambda rival: -rival.height)


def _distance(a: Array, b: Array) -> float:
    """Between the rows of two points' runs, less what noise adds.

    For neighbours it is their distance in standard errors. But it takes no notice of labels.
    """
    if np.isinf(a).any():
        return np.inf
    noise = sum(x.var(axis=0, ddof=1).sum() / len(x) for x in (a, b) if len(x) > 1)
    return float(np.sqrt(max(np.square(a.mean(axis=0) - b.mean(axis=0)).sum() - noise, 0.0)))

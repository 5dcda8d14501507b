"""Small models that show how their times were read."""

import numpy as np
import pymc as pm
from scipy import stats

import ssm_gpo as ssm

Y = np.array([0.4, -0.2, 0.9, 1.3, 0.7, 2.1])


def _built(transition, observation, data, options):
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        functions = lambda: pm.Normal("x"), transition(s), observation(s)
        ssm.StateSpace("m", *functions, data=data, **options)
    return model


def _noisy(s):
    return lambda x: pm.Normal("y", x, 0.5)


def brownian(data, **options):
    """It reads `dt`."""
    return _built(
        lambda s: lambda x, dt: pm.Normal("x", x, s * pm.math.sqrt(dt)), _noisy, data, options
    )


def stepwise(data, **options):
    """A random walk that counts its steps, and reads no time."""
    return _built(lambda s: lambda x: pm.Normal("x", x, s), _noisy, data, options)


def trending(data, **options):
    """It reads `t`."""
    trend = lambda s: lambda x, t: pm.Normal("y", x + s * t, 0.5)  # noqa: E731
    return _built(lambda s: lambda x: pm.Normal("x", 0, 0.1), trend, data, options)


def loglik(model, s=1.0):
    return ssm.loglik({"s": s}, model=model)


def exact(gaps, y=Y):
    """Of `brownian` with these gaps before its rows, or of `stepwise` with so many steps."""
    variances = 1 + np.cumsum(np.broadcast_to(gaps, len(y)))
    return stats.multivariate_normal.logpdf(
        y, cov=np.minimum.outer(variances, variances) + 0.25 * np.eye(len(y))
    )


def ahead(model, periods=3, params=None, **options):
    options |= {"draws": 2, "progressbar": False, "random_seed": 1}
    return ssm.forecast(params or {"s": 1}, periods=periods, model=model, **options)

"""Common distributions, as functions of six primitive ones.

Each rule takes a `Noise` and the arguments of PyTensor's random variable, and returns the draw and
the conditions under which the arguments are valid, one for each element of the batch. A scale of
zero is valid: a point mass.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ssm_gpo._types import Shape
from ssm_gpo.compiler.ir.algebra import accumulate, cholesky, matvec, reduce, stack, where
from ssm_gpo.compiler.ir.graph import Draw, Node, apply, constant, make

Sample = tuple[Node, list[Node]]
# NumPy's samplers count in int64.
MAX_COUNT = 1e18
# How far from one PyMC lets probabilities sum.
SIMPLEX_TOLERANCE = 1e-5

exp, log, log1p, sqrt, floor, absolute = (
    functools.partial(apply, name) for name in ("exp", "log", "log1p", "sqrt", "floor", "abs")
)


@dataclass(frozen=True)
class Noise:
    """Independent primitive draws of one shape."""

    shape: Shape

    def widened(self, length: int) -> "Noise":
        return Noise((*self.shape, length))

    def normal(self) -> Node:
        return self._draw("normal")

    def uniform(self) -> Node:
        return self._draw("uniform")

    def exponential(self) -> Node:
        return -log1p(-self.uniform())

    def gamma(self, shape: Node) -> Node:
        return self._draw("gamma", _within(shape, np.finfo(float).max))

    def von_mises(self, concentration: Node) -> Node:
        return self._draw("von_mises", _within(concentration, np.finfo(float).max))

    def poisson(self, mean: Node) -> Node:
        return self._draw("poisson", _within(mean, MAX_COUNT))

    def binomial(self, n: Node, p: Node) -> Node:
        return self._draw("binomial", _within(n, MAX_COUNT), _within(p, 1.0))

    def _draw(self, distribution: str, *arguments: Node) -> Node:
        return make("draw", arguments, Draw(distribution), self.shape)


def _is_within(x: Node, upper: float) -> Node:
    return (x >= 0.0) & (x <= upper)


def _within(x: Node, upper: float) -> Node:
    """A harmless argument in place of an invalid one, whose particle is discarded anyway."""
    return where(_is_within(x, upper), absolute(x), 0.0)


def _location_scale(standard: Callable[[Noise], Node]) -> Callable[[Noise, Node, Node], Sample]:
    return lambda noise, loc, scale: (loc + scale * standard(noise), [scale >= 0.0])


def _logistic(noise: Noise) -> Node:
    u = noise.uniform()
    return log(u) - log1p(-u)


def _laplace(noise: Noise) -> Node:
    u = noise.uniform() - 0.5
    return -apply("sign", u) * log1p(-2.0 * absolute(u))


def _student_t(noise: Noise, nu: Node, loc: Node, scale: Node) -> Sample:
    half = nu * 0.5
    return loc + scale * noise.normal() * sqrt(half / noise.gamma(half)), [nu > 0.0, scale >= 0.0]


def _skew_normal(noise: Noise, loc: Node, scale: Node, alpha: Node) -> Sample:
    angle = apply("atan", alpha)
    standard = apply("sin", angle) * absolute(noise.normal()) + apply("cos", angle) * noise.normal()
    return loc + scale * standard, [scale >= 0.0]


def _truncated_normal(noise: Noise, loc: Node, scale: Node, lower: Node, upper: Node) -> Sample:
    """Inverts the logarithm of the CDF, mirrored into the lower tail, where that is accurate."""
    a, b, u = (lower - loc) / scale, (upper - loc) / scale, noise.uniform()
    is_mirrored = a > -b
    low, high = (apply("log_ndtr", where(is_mirrored, -x, y)) for x, y in ((b, a), (a, b)))
    z = apply(
        "ndtri_exp", high + log1p(where(is_mirrored, u, 1.0 - u) * apply("expm1", low - high))
    )
    draw = where(scale > 0.0, loc + scale * where(is_mirrored, -z, z), loc)
    is_possible = (scale > 0.0) | (loc >= lower) & (loc <= upper)
    return apply("min", apply("max", draw, lower), upper), [
        scale >= 0.0,
        lower < upper,
        is_possible,
    ]


def _von_mises(noise: Noise, mu: Node, kappa: Node) -> Sample:
    angle = apply("mod", mu + noise.von_mises(kappa) + np.pi, 2 * np.pi) - np.pi
    return angle, [_is_within(kappa, np.finfo(float).max)]


def _log_gamma(noise: Noise, shape: Node) -> Node:
    """The log of a gamma draw, which does not underflow at a small shape."""
    return log(noise.gamma(shape + 1.0)) - noise.exponential() / shape


def _beta(noise: Noise, a: Node, b: Node) -> Sample:
    return apply("sigmoid", _log_gamma(noise, a) - _log_gamma(noise, b)), [a > 0.0, b > 0.0]


def _dirichlet(noise: Noise, alphas: Node) -> Sample:
    logs = _log_gamma(noise.widened(alphas.shape[-1]), alphas)
    weights = exp(logs - reduce("max", logs)[..., None])
    return weights / reduce("add", weights)[..., None], [reduce("and", alphas >= 0.0)]


def _multivariate_normal(noise: Noise, mean: Node, covariance: Node) -> Sample:
    factor = cholesky(covariance)
    draw = mean + matvec(factor, noise.widened(covariance.shape[-1]).normal())
    return draw, [reduce("and", ~apply("isnan", factor), (-2, -1))]


def _poisson(noise: Noise, mean: Node) -> Sample:
    return noise.poisson(mean), [_is_within(mean, MAX_COUNT)]


def _binomial(noise: Noise, n: Node, p: Node) -> Sample:
    return noise.binomial(floor(n), p), [_is_within(n, MAX_COUNT), _is_within(p, 1.0)]


def _negative_binomial(noise: Noise, n: Node, p: Node) -> Sample:
    draw, valid = _poisson(noise, noise.gamma(n) * (1.0 - p) / p)
    return draw, [n > 0.0, p > 0.0, p <= 1.0, *valid]


def _beta_binomial(noise: Noise, n: Node, a: Node, b: Node) -> Sample:
    p, valid_shapes = _beta(noise, a, b)
    draw, valid = _binomial(noise, n, p)
    return draw, valid_shapes + valid


def _is_simplex(p: Node) -> list[Node]:
    return [reduce("and", p >= 0.0), absolute(reduce("add", p) - 1.0) <= SIMPLEX_TOLERANCE]


def _categorical(noise: Noise, p: Node) -> Sample:
    edges = accumulate("add", p)
    return reduce(
        "add", edges[..., :-1] <= (noise.uniform() * edges[..., -1])[..., None]
    ), _is_simplex(p)


def _multinomial(noise: Noise, n: Node, p: Node) -> Sample:
    tails = accumulate("add", p[..., ::-1])[..., ::-1]
    left, counts = floor(n), []
    for i in range(p.shape[-1] - 1):
        counts.append(noise.binomial(left, p[..., i] / tails[..., i]))
        left = left - counts[-1]
    last = left + constant(np.zeros(noise.shape))
    return stack([*counts, last]), [_is_within(n, MAX_COUNT), *_is_simplex(p)]


# By the name of the PyTensor class, so that a user's own distribution called "normal" is no match.
RULES: dict[str, Callable[..., Sample]] = {
    "NormalRV": _location_scale(Noise.normal),
    "HalfNormalRV": _location_scale(lambda noise: absolute(noise.normal())),
    "CauchyRV": _location_scale(lambda noise: apply("tan", np.pi * (noise.uniform() - 0.5))),
    "GumbelRV": _location_scale(lambda noise: -log(-log(noise.uniform()))),
    "LaplaceRV": _location_scale(_laplace),
    "LogisticRV": _location_scale(_logistic),
    "LogNormalRV": lambda noise, mu, sigma: (exp(mu + sigma * noise.normal()), [sigma >= 0.0]),
    "UniformRV": lambda noise, a, b: (a + (b - a) * noise.uniform(), [a <= b]),
    "ExponentialRV": lambda noise, scale: (scale * noise.exponential(), [scale >= 0.0]),
    "WeibullRV": lambda noise, k: (exp(log(noise.exponential()) / k), [k > 0.0]),
    "GammaRV": lambda noise, k, scale: (
        scale * noise.gamma(k),
        [k >= 0.0, k < np.inf, scale >= 0.0],
    ),
    "InvGammaRV": lambda noise, k, scale: (scale / noise.gamma(k), [k > 0.0, scale > 0.0]),
    "StudentTRV": _student_t,
    "SkewNormalRV": _skew_normal,
    "TruncatedNormalRV": _truncated_normal,
    "VonMisesRV": _von_mises,
    "BetaRV": _beta,
    "DirichletRV": _dirichlet,
    "MvNormalRV": _multivariate_normal,
    "BernoulliRV": lambda noise, p: (noise.uniform() < p, [_is_within(p, 1.0)]),
    "CategoricalRV": _categorical,
    "DiscreteUniformRV": lambda noise, a, b: (a + floor((b - a + 1.0) * noise.uniform()), [a <= b]),
    "GeometricRV": lambda noise, p: (
        1.0 + floor(-noise.exponential() / log1p(-p)),
        [p > 0.0, p <= 1.0],
    ),
    "PoissonRV": _poisson,
    "BinomialRV": _binomial,
    "NegBinomialRV": _negative_binomial,
    "BetaBinomialRV": _beta_binomial,
    "MultinomialRV": _multinomial,
}

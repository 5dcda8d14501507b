"""Arguments for every distribution of PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

COV = np.array([[1.0, 0.3], [0.3, 2.0]])


def pair(a, b):
    return pt.stack([a, b])


def simplex(x):
    return pt.stack([x, 1.0, 2.0]) / (x + 3)


def normal(x):
    return pm.Normal.dist(x, 1)


def share(x):
    return 1 - 1 / (1 + x)


def lognormal_by_graph(x, size):
    return pt.exp(pm.Normal.dist(x, 0.5, size=size))


# The keyword arguments as a function of a positive state.
ARGUMENTS = {
    "AR": lambda x: {"rho": [0.5], "sigma": x, "init_dist": normal(0), "steps": 2, "ar_order": 1},
    "AsymmetricLaplace": lambda x: {"kappa": x, "mu": 1, "b": 2},
    "Bernoulli": lambda x: {"p": share(x)},
    "Beta": lambda x: {"alpha": x, "beta": 0.7},
    "BetaBinomial": lambda x: {"alpha": x, "beta": 2, "n": 9},
    "Binomial": lambda x: {"n": 12, "p": share(x)},
    "CAR": lambda x: {"mu": np.zeros(2), "W": 1 - np.eye(2), "alpha": 0.5, "tau": x * np.ones(1)},
    "Categorical": lambda x: {"p": simplex(x)},
    "Cauchy": lambda x: {"alpha": x, "beta": 2},
    "Censored": lambda x: {"dist": normal(x), "lower": 0.5, "upper": 2},
    "ChiSquared": lambda x: {"nu": x},
    "DiracDelta": lambda x: {"c": x},
    "Dirichlet": lambda x: {"a": 3 * simplex(x)},
    "DirichletMultinomial": lambda x: {"n": 6, "a": 3 * simplex(x)},
    "DiscreteUniform": lambda x: {"lower": -2, "upper": pt.floor(3 * x)},
    "DiscreteWeibull": lambda x: {"q": share(x), "beta": 0.9},
    "EulerMaruyama": lambda x: {
        "dt": 0.1,
        "sde_fn": lambda y, s: (-y, s),
        "sde_pars": (x,),
        "init_dist": normal(0),
        "steps": 2,
    },
    "ExGaussian": lambda x: {"mu": 0, "sigma": x, "nu": 2},
    "Exponential": lambda x: {"lam": x},
    "GARCH11": lambda x: {
        "omega": x,
        "alpha_1": 0.2,
        "beta_1": 0.3,
        "initial_vol": 1.0,
        "steps": 2,
    },
    "Gamma": lambda x: {"alpha": x, "beta": 2},
    "GaussianRandomWalk": lambda x: {"mu": x, "sigma": 1, "init_dist": normal(0), "steps": 2},
    "Geometric": lambda x: {"p": share(x)},
    "Gumbel": lambda x: {"mu": 1, "beta": x},
    "HalfCauchy": lambda x: {"beta": x},
    "HalfNormal": lambda x: {"sigma": x},
    "HalfStudentT": lambda x: {"nu": 4, "sigma": x},
    "HurdleGamma": lambda x: {"psi": 0.6, "alpha": x, "beta": 2},
    "HurdleLogNormal": lambda x: {"psi": 0.6, "mu": x, "sigma": 1},
    "HurdleNegativeBinomial": lambda x: {"psi": 0.6, "mu": x, "alpha": 2},
    "HurdlePoisson": lambda x: {"psi": 0.6, "mu": x},
    "HyperGeometric": lambda x: {"N": 20, "k": pt.floor(6 * x).astype("int64"), "n": 7},
    "Interpolated": lambda x: {
        "x_points": np.linspace(0, 2, 5),
        "pdf_points": np.array([0.1, 1, 2, 1, 0.5]),
    },
    "InverseGamma": lambda x: {"alpha": 3, "beta": x},
    "KroneckerNormal": lambda x: {"mu": x * np.ones(4), "covs": [COV, COV]},
    "Kumaraswamy": lambda x: {"a": x, "b": 2},
    "LKJCholeskyCov": lambda x: {
        "n": 2,
        "eta": 2,
        "sd_dist": pm.Exponential.dist(x),
        "compute_corr": False,
    },
    "LKJCorr": lambda x: {"n": 3, "eta": 2},
    "Laplace": lambda x: {"mu": 1, "b": x},
    "LogNormal": lambda x: {"mu": 0.2, "sigma": x},
    "Logistic": lambda x: {"mu": 1, "s": x},
    "LogitNormal": lambda x: {"mu": x, "sigma": 1},
    "MatrixNormal": lambda x: {"mu": x * np.eye(2), "rowcov": COV, "colcov": COV},
    "Mixture": lambda x: {
        "w": simplex(x),
        "comp_dists": [normal(x), pm.Gamma.dist(2, x), normal(-3)],
    },
    "Moyal": lambda x: {"mu": 1, "sigma": x},
    "Multinomial": lambda x: {"n": 7, "p": simplex(x)},
    "MvGaussianRandomWalk": lambda x: {
        "mu": pair(x, 1),
        "cov": COV,
        "init_dist": pm.MvNormal.dist(np.zeros(2), COV),
        "steps": 2,
    },
    "MvNormal": lambda x: {"mu": pair(x, 1), "cov": x * COV},
    "MvStudentT": lambda x: {"nu": 5, "mu": pair(x, 1), "scale": x * COV},
    "MvStudentTRandomWalk": lambda x: {
        "nu": 5,
        "mu": pair(x, 1),
        "scale": COV,
        "init_dist": pm.MvNormal.dist(np.zeros(2), COV),
        "steps": 2,
    },
    "NegativeBinomial": lambda x: {"mu": 4 * x, "alpha": 2.5},
    "Normal": lambda x: {"mu": x, "tau": x},
    "NormalMixture": lambda x: {"w": [0.3, 0.7], "mu": pair(x, -x), "sigma": [1, 0.5]},
    "OrderedLogistic": lambda x: {"eta": x, "cutpoints": np.array([0.0, 1.5])},
    "OrderedMultinomial": lambda x: {"eta": x, "cutpoints": np.array([0.0, 1.5]), "n": 5},
    "OrderedProbit": lambda x: {"eta": x, "cutpoints": np.array([0.0, 1.5])},
    "Pareto": lambda x: {"alpha": x, "m": 2},
    "Poisson": lambda x: {"mu": 3 * x},
    "RandomWalk": lambda x: {
        "init_dist": normal(0),
        "innovation_dist": pm.Laplace.dist(x, 1),
        "steps": 2,
    },
    "Rice": lambda x: {"nu": x, "sigma": 1},
    "SkewNormal": lambda x: {"mu": 0, "sigma": 1, "alpha": x},
    "SkewStudentT": lambda x: {"a": 2 * x, "b": 3, "mu": 0, "sigma": 1},
    "StickBreakingWeights": lambda x: {"alpha": x, "K": 2},
    "StudentT": lambda x: {"nu": 3 * x, "mu": 1, "sigma": x},
    "Triangular": lambda x: {"lower": 0, "c": x, "upper": 3},
    "Truncated": lambda x: {"dist": pm.Gamma.dist(x, 1), "lower": 0.5, "upper": 3},
    "TruncatedNormal": lambda x: {"mu": x, "sigma": 1, "lower": 0.5},
    "Uniform": lambda x: {"lower": -x, "upper": 2},
    "VonMises": lambda x: {"mu": 0.5, "kappa": x},
    "Wald": lambda x: {"mu": x, "lam": 2},
    "Weibull": lambda x: {"alpha": x, "beta": 2},
    "Wishart": lambda x: {"nu": 4, "V": x * COV},
    "ZeroInflatedBinomial": lambda x: {"psi": 0.6, "n": 8, "p": share(x)},
    "ZeroInflatedNegativeBinomial": lambda x: {"psi": 0.6, "mu": x, "alpha": 2},
    "ZeroInflatedPoisson": lambda x: {"psi": 0.6, "mu": x},
    "ZeroSumNormal": lambda x: {"sigma": x, "shape": 3},
}
CASES = {
    name: lambda label, x, name=name: getattr(pm, name)(label, **ARGUMENTS[name](x))
    for name in ARGUMENTS
} | {
    "vector": lambda label, x: pm.Gamma(label, x, [1.0, 2.0], shape=(3, 2)),
    "vector with no rule": lambda label, x: pm.Wald(label, x, [1.0, 2.0], shape=(3, 2)),
    "MvNormal by factor": lambda label, x: pm.MvNormal(label, pair(x, 0), chol=np.tril(COV)),
    "MvNormal by precision": lambda label, x: pm.MvNormal(label, pair(x, 0), tau=x * COV),
    "truncated count": lambda label, x: pm.Truncated(label, pm.Poisson.dist(x), lower=2, upper=6),
    "truncated far out": lambda label, x: pm.Truncated(label, pm.Poisson.dist(2 * x), lower=6),
    "CustomDist by graph": lambda label, x: pm.CustomDist(label, x, dist=lognormal_by_graph),
    "CustomDist by functions": lambda label, x: pm.CustomDist(
        label,
        x,
        logp=lambda value, x: -pt.abs(value - x) - np.log(2),
        random=lambda x, rng, size: rng.laplace(x, 1, size),
    ),
}

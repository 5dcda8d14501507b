"""Seeded random expressions of floats, integers and booleans, as users write them."""

import operator

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

TABLE = np.array([[0.5, -1.0, 2.0], [0.0, 3.0, 0.25], [1.0, 1.0, -4.0]])
KNOTS = np.array([-2.0, -0.5, 0.0, 0.5, 1.0, 2.0, 3.0, 10.0, 100.0, 1000.0])
CONSTANTS = {"f": [0.0, 0.5, 1.0, -1.0, 2.0, 0.1, 10.0, -2.5], "i": [0, 1, 2, 3, -1, -2, 7, 100]}


def names(text):
    return [getattr(pt, name) for name in text.split()]


# By the kinds of the result and of the arguments: f(loat), i(nteger), b(oolean), and in upper
# case a vector of three. These apply to scalars and to vectors alike.
ELEMENTWISE = {
    "f<f": [
        *names("neg abs sign floor ceil trunc round sqr sqrt reciprocal exp exp2 expm1 log log2"),
        *names("log10 log1p log1mexp sigmoid softplus gammaln erf erfc erfcx sin cos tan tanh"),
        *names("sinh cosh arcsin arccos arctan arcsinh arccosh arctanh deg2rad i0 i1 j0 psi"),
        *names("erfinv erfcinv gamma"),
        *(pm.math.logit, pm.math.invprobit, pm.math.probit),
        *(lambda x, p=p: x**p for p in (2, 3, 4, -1, -2, 1.5, 1 / 3)),
        lambda x: pt.exp(x) / (1 + pt.exp(x)),
        lambda x: 1 / (1 + pt.exp(-x)),
        lambda x: pt.log(1 + pt.exp(x)),
        lambda x: pt.log(1 - x),
        lambda x: 1 - x,
        lambda x: x - 1,
        lambda x: 1 + x,
        lambda x: 10**x,
        lambda x: pt.round(x, mode="half_away_from_zero"),
        lambda x: pt.interp(x, KNOTS, np.sin(KNOTS)),
        lambda x: pt.full_like(x, 0.5),
    ],
    "f<ff": [
        *(operator.add, operator.sub, operator.mul, operator.truediv) * 3,
        *(operator.floordiv, operator.mod, operator.pow),
        *names("maximum minimum arctan2 logaddexp"),
        lambda a, b: pt.exp(a) * pt.exp(b),
        lambda a, b: pt.exp(a) / (pt.exp(a) + pt.exp(b)),
        lambda a, b: pt.log(pt.exp(a) - pt.exp(b)),
        lambda a, b: pt.clip(a, b, a),
    ],
    "f<fff": [pt.clip],
    "f<bff": [pt.switch] * 6,
    "f<fi": [operator.mul, operator.add, operator.truediv, operator.pow, operator.mod],
    "f<fb": [operator.mul, operator.sub, pt.maximum],
    "f<ii": [operator.truediv],
    "f<i": [pt.sqrt, pt.log10, pt.gammaln, lambda k: k.astype("float64"), lambda k: 2.0**k],
    "i<i": [operator.neg, abs, pt.sign, pt.sqr],
    "i<ii": [
        *(operator.add, operator.sub, operator.mul, operator.floordiv, operator.mod),
        *(operator.and_, operator.or_, operator.xor, pt.maximum, pt.minimum),
    ],
    "i<iii": [pt.clip],
    "i<bii": [pt.switch],
    "i<ib": [operator.add, operator.mul, operator.sub],
    "i<f": [lambda x: pt.switch(abs(x) < 1e6, x, 0).astype("int64")],
    "b<ff": names("lt le gt ge eq neq"),
    "b<ii": names("lt ge eq neq"),
    "b<fi": names("le eq"),
    "b<f": [pt.isnan, pt.isinf, lambda x: x.astype("bool"), lambda x: x > 0],
    "b<b": [operator.invert] * 3,
    "b<bb": [operator.and_, operator.or_, operator.xor, operator.add, operator.mul, pt.maximum],
}
STRUCTURAL = {
    "f<F": [
        *names("sum prod max min mean var logsumexp"),
        *(operator.itemgetter(i) for i in (0, 1, -1)),
    ],
    "f<FF": [pt.dot, lambda v, w: v @ TABLE @ w],
    "f<Fi": [lambda v, k: v[k % 3], lambda v, k: v[k % 6 - 3]],
    "f<ii": [lambda k, j: pt.constant(TABLE)[k % 3, j % 3]],
    "f<i": [lambda k: pt.constant(KNOTS)[pt.clip(k, -10, 9)]],
    "f<bff": [lambda c, a, b: pytensor.ifelse(c, a.astype("float64"), b.astype("float64"))],
    "F<F": [
        *(pt.cumsum, pt.cumprod, operator.itemgetter(slice(None, None, -1))),
        lambda v: pt.special.softmax(v, axis=-1),
        lambda v: pt.special.log_softmax(v, axis=-1),
        lambda v: pt.roll(v, 1),
        lambda v: TABLE @ v,
        lambda v: pt.outer(v, v).diagonal(),
    ],
    "F<fff": [lambda *xs: pt.stack(xs)],
    "F<Ff": [
        operator.add,
        lambda v, x: v[1].set(x),
        lambda v, x: v[[0, 0, 2]].inc(x),
        lambda v, x: pt.concatenate([x[None], v[:-1]]),
        lambda v, x: pt.zeros_like(v)[2].set(x),
    ],
    "F<Ffi": [lambda v, x, k: v[k % 3].inc(x), lambda v, x, k: v[k % 6 - 3].set(x)],
    "F<FI": [lambda v, k: v[k % 3]],
    "F<i": [
        lambda k: pt.constant(TABLE)[k % 3],
        lambda k: pt.constant(KNOTS)[k % 7 + np.arange(3)],
    ],
    "i<F": [pt.argmax, pt.argmin],
    "i<B": [pt.sum],
    "i<I": [pt.sum, pt.max],
    "i<f": [lambda x: pt.searchsorted(KNOTS, x), lambda x: pt.searchsorted(KNOTS, x, "right")],
    "I<iii": [lambda *ks: pt.stack(ks)],
    "I<I": [pt.cumsum],
    "b<B": [pt.all, pt.any, operator.itemgetter(0)],
    "B<bbb": [lambda *flags: pt.stack(flags)],
}
RULES = {kind: [] for kind in "fibFIB"}
for signature, functions in [
    *ELEMENTWISE.items(),
    *((signature.upper(), functions) for signature, functions in ELEMENTWISE.items()),
    *STRUCTURAL.items(),
]:
    RULES[signature[0]] += [(function, signature[2:]) for function in functions]


def random_expression(rng, leaves, kind, depth):
    """`leaves` has the symbols of each kind. Operands are often repeated, which makes ties."""
    if leaves.get(kind) and (depth <= 0 or rng.random() < 0.15):
        return leaves[kind][rng.integers(len(leaves[kind]))]
    if depth <= 0:
        return pt.stack([random_expression(rng, leaves, kind.lower(), 0) for _ in range(3)])
    function, kinds = RULES[kind][rng.integers(len(RULES[kind]))]
    operands = [random_expression(rng, leaves, other, depth - 1) for other in kinds]
    if len(kinds) > 1 and kinds[-1] in CONSTANTS and rng.random() < 0.25:
        operands[-1] = pt.constant(rng.choice(CONSTANTS[kinds[-1]]))
    elif len(kinds) > 1 and kinds[-1] == kinds[-2] and rng.random() < 0.1:
        operands[-1] = operands[-2]
    return function(*operands)

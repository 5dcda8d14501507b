"""The kernel's own functions and generators, against SciPy."""

import ctypes

import numpy as np
import pytest
from scipy import special, stats

from ssm_gpo.compiler.ir import elementwise
from ssm_gpo.compiler.native import counts, draws, functions
from ssm_gpo.compiler.native.lanes import MASK, WIDTH, Function, Module
from ssm_gpo.compiler.native.library import assembly, load_ir

SPECIAL = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    2.0,
    0.5,
    np.inf,
    -np.inf,
    np.nan,
    5e-324,
    1e-310,
    1.7e308,
    -1.7e308,
]
RNG = np.random.default_rng(0)
EVERY_SIZE = np.concatenate(
    [SPECIAL, RNG.choice([-1, 1], 20_000) * 10 ** RNG.uniform(-323, 308, 20_000)]
)
ORDINARY = np.concatenate(
    [RNG.uniform(-750, 750, 20_000), RNG.normal(0, 2, 20_000), 1 + RNG.normal(0, 1e-8, 100)]
)


def source(body, n_inputs):
    module = Module()
    function = Function(module, "run", "void @run(ptr %data, i64 %n, ptr %random) nounwind")
    with function.blocks("%n") as position:
        starts = [
            function.address("%data", function.scalar(f"mul i64 %n, {i}"))
            for i in range(n_inputs + 1)
        ]
        slots = [function.address(start, position) for start in starts]
        result = body(function, *map(function.load, slots[1:]))
        function.store(slots[0], result.select(1.0, 0.0) if result.kind == MASK else result)
    function.finish("void")
    return module.text()


def run(body, *inputs, n=None, seed=0):
    n = n or len(inputs[0])
    data = np.ones((len(inputs) + 1, -(-n // WIDTH) * WIDTH))
    for row, values in zip(data[1:], inputs, strict=True):
        row[:n] = values
    counter = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    prototype = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)
    library = load_ir(source(body, len(inputs)))
    prototype(library.address("run"))(data.ctypes.data, data.shape[1], counter.ctypes.data)
    return data[0, :n]


def both(name, *inputs):
    with np.errstate(all="ignore"):
        expected = elementwise.FUNCTIONS[name](*inputs)
    return run(lambda _, *xs: functions.FUNCTIONS[name](*xs), *inputs), expected


def test_the_kernel_has_every_elementwise_operation():
    assert functions.FUNCTIONS.keys() == elementwise.FUNCTIONS.keys()


@pytest.mark.parametrize(
    "name", ["exp", "log", "log1p", "expm1", "softplus", "log1mexp", "sigmoid", "sign", "rint"]
)
def test_accuracy_over_the_whole_range(name):
    ours, expected = both(name, np.concatenate([EVERY_SIZE, ORDINARY]))
    np.testing.assert_allclose(ours, expected, rtol=4e-15, atol=1e-322)


def test_gammaln():
    x = np.concatenate([EVERY_SIZE, ORDINARY, np.arange(-5, 200)])
    # SciPy overflows early at both ends.
    x = x[~((np.abs(x) < 1e-300) & (x != 0) | (np.abs(x) > 1e305) & (x != np.inf))]
    np.testing.assert_allclose(*both("gammaln", x), rtol=1e-13, atol=3e-14)


def test_erfcx():
    np.testing.assert_allclose(
        *both("erfcx", np.concatenate([ORDINARY, [np.inf, 1e200]])), rtol=1e-12
    )


@pytest.mark.parametrize("name", ["pow", "max", "min", "mod", "floordiv", "lt", "ne"])
def test_two_arguments(name):
    values = np.array([0.0, 1, -1, 2, -2, 3, 0.1, -0.5, 7.5, 10, np.nan])
    values = np.append(values, [] if name in ("mod", "floordiv") else [np.inf, -np.inf])
    a, b = (x.ravel() for x in np.meshgrid(values, values))
    np.testing.assert_allclose(*both(name, a, b), rtol=1e-13)


def test_normal_quantile_out_to_the_last_uniform():
    tail = np.geomspace(2.0**-53, 0.5, 20_000)
    u = np.concatenate([tail, 1 - tail, np.linspace(0.001, 0.999, 20_000)])
    np.testing.assert_allclose(*both("ndtri", u), rtol=1e-6, atol=1e-15)


def test_weights():
    x = np.concatenate([-np.geomspace(1e-9, 1e5, 20_000), [0, -np.inf]])
    weights = run(lambda _, x: functions.weight(x), x)
    np.testing.assert_allclose(weights, np.exp(x), rtol=1e-5, atol=1e-34)
    assert np.abs(weights - np.exp(x)).max() < 1e-6
    assert weights[-2:].tolist() == [1, 0]


def test_normal_tails():
    n = 8_000_000
    z = run(draws.SAMPLERS["normal"], n=n)
    edges = np.array([-np.inf, -4.5, -4, -3.5, -3.2, -3, -2, -1, 0])
    edges = np.concatenate([edges, -edges[-2::-1]])
    assert (
        stats.chisquare(np.histogram(z, edges)[0], n * np.diff(special.ndtr(edges))).pvalue > 1e-4
    )


def test_streams_are_uniform_and_independent():
    n = 200_000
    streams = np.array([run(draws.uniform, n=n, seed=seed) for seed in range(12)])
    assert 0 < streams.min() < streams.max() < 1
    assert len(np.unique(streams)) == streams.size
    assert np.abs(np.corrcoef(streams) - np.eye(12)).max() < 4.5 / np.sqrt(n)
    pairs = [(streams[0], streams[1])]
    pairs += [(streams[0][lag:], streams[0][:-lag]) for lag in (1, 2, WIDTH, 1024)]
    for a, b in pairs:
        cells = np.bincount((32 * a).astype(int) * 32 + (32 * b).astype(int))
        assert stats.chisquare(cells).pvalue > 1e-4


@pytest.mark.parametrize(
    ("name", "law", "cases"),
    [
        ("gamma", stats.gamma, [(0.05,), (0.9,), (1.0,), (3.3,), (1e6,)]),
        ("poisson", stats.poisson, [(0.01,), (4,), (15.9,), (16,), (250,), (1e9,)]),
        (
            "binomial",
            stats.binom,
            [(1, 0.3), (9, 0.97), (31, 0.5), (32, 0.5), (400, 0.9), (1e9, 1e-8), (1e7, 0.2)],
        ),
    ],
)
def test_samplers_with_different_arguments_side_by_side(name, law, cases):
    n = 100_000
    values = run(draws.SAMPLERS[name], *np.tile(np.transpose(cases), n))
    for i, arguments in enumerate(cases):
        exact, sample = law(*arguments), values[i :: len(cases)]
        levels = np.concatenate([[2e-4, 2e-3], np.linspace(0.02, 0.98, 25), [0.998, 0.9998]])
        edges = np.unique(exact.ppf(levels))
        edges = edges[exact.sf(edges) > 1e-4]
        observed = np.bincount(np.searchsorted(edges, sample), minlength=len(edges) + 1)
        expected = n * np.diff(np.concatenate([[0], exact.cdf(edges), [1]]))
        assert stats.chisquare(observed, expected).pvalue > 1e-4, arguments


@pytest.mark.parametrize("p", [0.0, 1e-6, 0.03, 0.3, 0.5])
def test_counts_are_scipys_quantiles(p):
    """Just inside both ends of each count's share of the unit interval, far into the tails."""
    for mean in (0.5, 7, 15.9, 16, 17, 23.4, 40, 150, 2000):
        n = np.ceil(mean / (p or 1))
        law = stats.binom(n, p) if p else stats.poisson(mean)
        k = np.arange(law.ppf(1e-9), law.ppf(1 - 1e-9))
        ends = special.ndtri(law.cdf([k - 1, k])).clip(-8, 8)
        # The normal quantile is good to a millionth of itself.
        u = special.ndtr(ends + np.array([[1], [-1]]) * 2e-6 * (np.abs(ends) + 0.01)).ravel()
        u = u[np.minimum(u, 1 - u) > 1e-8]
        arguments = np.multiply.outer([n, p] if p else [mean], np.ones_like(u))
        quantile = counts.binomial if p else counts.poisson
        found = run(lambda _, *x, quantile=quantile: quantile(*x), u, *arguments)
        np.testing.assert_array_equal(found, law.ppf(u))


def test_samplers_at_the_ends_of_their_arguments():
    assert run(draws.SAMPLERS["binomial"], [0, 5, 5, 1e18], [0.5, 0, 1, 1]).tolist() == [
        0,
        0,
        5,
        1e18,
    ]
    assert run(draws.SAMPLERS["poisson"], [0, 1e18]) == pytest.approx([0, 1e18], rel=1e-7)
    assert run(draws.SAMPLERS["gamma"], [0, 1e300]) == pytest.approx([0, 1e300])


def test_exp_and_normal_draws_make_no_library_call():
    text = assembly(source(lambda f, x: functions.exp(x) * draws.SAMPLERS["normal"](f), 1))
    instructions = {line.split()[0] for line in text.splitlines() if line.strip()}
    assert not instructions & {"call", "callq", "bl"}

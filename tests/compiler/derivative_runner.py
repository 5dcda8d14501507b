"""First and second derivatives of a PyTensor expression: ours by each backend, and PyTensor's."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from compiler.pytensor_judge import UNCOMPILED

from ssm_gpo.compiler.ir.algebra import flatten
from ssm_gpo.compiler.ir.derivatives import pullback, pushforward
from ssm_gpo.compiler.ir.graph import Level, as_float, constant, placeholder, substitute
from ssm_gpo.compiler.ir.grid import GridFunction
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.compiler.loop import Body, Memory, Schedule
from ssm_gpo.compiler.lowering.walk import Lowering
from ssm_gpo.compiler.native.loop import NativeLoop
from ssm_gpo.compiler.numpy_code import NumpyFunction


def directions(output_shape, symbols):
    """The weights w of the output's elements, and the direction u in which the sources move."""
    rng = np.random.default_rng(0)
    return rng.uniform(0.5, 1.5, output_shape), [rng.normal(size=x.type.shape) for x in symbols]


class Derivatives:
    """Of s = sum(w * output), joined: its gradient g, then g'u, H u twice, and u'H u.

    Those come from reverse mode, forward mode, forward over reverse, reverse over reverse, and
    forward over forward. `others` are further inputs, by which nothing is differentiated.
    """

    def __init__(self, output, sources, others=(), level=Level.PARTICLE):
        self.symbols = [*sources, *others]
        self.inputs = [placeholder(x.type.shape, level) for x in self.symbols]
        bound = [
            x > 0.0 if symbol.dtype == "bool" else x
            for symbol, x in zip(self.symbols, self.inputs, strict=True)
        ]
        value = Lowering(dict(zip(self.symbols, bound, strict=True))).value(output)
        (self.value,), nodes = simplify([as_float(value)]), self.inputs[: len(sources)]
        self._output, self._sources = output, sources
        self._w, self._u = directions(self.value.shape, sources)
        tangents = dict(zip(nodes, map(constant, self._u), strict=True))
        gradient = pullback([(self.value, constant(self._w))], nodes)
        (tangent,) = pushforward([self.value], tangents)
        parts = [*gradient, self._weighted(tangent)]
        self.n_first = sum(x.size for x in parts)
        parts += pushforward(gradient, tangents)
        parts += pullback(list(zip(gradient, tangents.values(), strict=True)), nodes)
        parts += [self._weighted(*pushforward([tangent], tangents))]
        self.joined = flatten(parts)

    def _weighted(self, node):
        return sum(flatten([node])[i] * w for i, w in enumerate(self._w.ravel()))

    def ours(self, backend, values):
        """`values` has an array for each symbol, with the cases on a leading axis."""
        values, n = [np.asarray(x, float) for x in values], len(values[0])
        if backend == "grid":
            (found,) = GridFunction([self.joined], 1, {})(
                dict(zip(self.inputs, values, strict=True))
            )
            return np.broadcast_to(found, (n, self.joined.size))
        if backend == "one by one":
            function = NumpyFunction([self.joined], n_spread=0)
            cases = (dict(zip(self.inputs, x, strict=True)) for x in zip(*values, strict=True))
            return np.array([function(case, 1)[0] for case in cases])
        inputs = [placeholder(x.shape, Level.PARTICLE) for x in self.inputs]
        outputs = substitute([self.joined], dict(zip(self.inputs, inputs, strict=True)))
        if backend == "numpy":
            return NumpyFunction(outputs, inputs)({}, n, *values)[0]
        idle, found = placeholder((), Level.PARTICLE), np.zeros((n, 1, self.joined.size))
        loop = NativeLoop([Body([idle], inputs, [idle], outputs)])
        memory = Memory([x[:, None] for x in values], [found])
        loop(Schedule(np.array([0, 1]), np.array([[0]])), np.zeros((n, 1, 1)), [memory])
        return found[:, 0]

    def theirs(self, values, output=None, order=2):
        """By `pytensor.grad`, of the output or of an equal one. It is NaN where PyTensor fails."""
        total = pt.sum(self._w * (self._output if output is None else output))
        outputs = [total]
        for _ in range(order):
            gradient = pytensor.grad(total, self._sources, disconnected_inputs="ignore")
            total = sum(pt.sum(x * u) for x, u in zip(gradient, self._u, strict=True))
            outputs += [pt.concatenate([x.ravel() for x in gradient]), total[None]]
        function = pytensor.function(
            self.symbols, outputs, mode=UNCOMPILED, on_unused_input="ignore"
        )
        found = np.full((len(values[0]), self.joined.size), np.nan)
        for row, case in zip(found, zip(*values, strict=True), strict=True):
            try:
                with np.errstate(all="ignore"):
                    value, *parts = function(*map(np.asarray, case))
            except (IndexError, ValueError, ArithmeticError):
                continue
            joined = np.concatenate([*parts[:3], *parts[2:]])
            row[: len(joined)] = joined if np.isfinite(value) else np.nan
        return found

    def by_differences(self, function, values, step=1e-3):
        """The same from five-point differences of a NumPy `function` of the sources."""
        stencil = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
        u = np.concatenate([x.ravel() for x in self._u])
        edges = np.cumsum([x.size for x in self._u])[:-1]

        def total(x):
            parts = zip(np.split(x, edges), self._u, strict=True)
            return np.sum(self._w * function(*(part.reshape(own.shape) for part, own in parts)))

        def slope(f, x, direction):
            return sum(c * f(x + k * step * direction) for k, c in stencil.items()) / step

        def gradient(x):
            return np.array([slope(total, x, unit) for unit in np.eye(len(x))])

        found = []
        for case in zip(*values, strict=True):
            x = np.concatenate([np.ravel(part) for part in case])
            first, second = gradient(x), slope(gradient, x, u / np.abs(u).max()) * np.abs(u).max()
            found.append(np.concatenate([first, [first @ u], second, second, [second @ u]]))
        return np.array(found)

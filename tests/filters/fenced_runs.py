"""Run every native filter at extreme parameters, with a page that traps beside each array.

A read or a write out of bounds kills the process, so this is a script.
"""

import contextlib
import ctypes
import itertools
import mmap
import os
import signal
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import ssm_gpo as ssm
from ssm_gpo.compiler.model import compile_model
from ssm_gpo.compiler.native import calling
from ssm_gpo.filters import exact_gradient
from ssm_gpo.filters.base import RESAMPLERS, Resampling, Settings, ZeroLikelihoodError
from ssm_gpo.filters.counts.ladder import range_of
from ssm_gpo.filters.counts.within import Units
from ssm_gpo.filters.kalman.smoothing import smoothed_moments, smoothed_paths
from ssm_gpo.filters.selection import build

EXTREMES = [0.0, 1e-300, 1.0, 243.0, 1e4, 1e154, 1e308, np.inf, -1.0, np.nan]
COUNTS = [1, 2, 31, 33, 128]
PROTECT = ctypes.CDLL(None).mprotect
PROTECT.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]


class Fences:
    """Machine code gets a copy of each array, which touches a trap at its start or its end."""

    def __init__(self, at_end, missing_bytes=0):
        self.at_end, self.missing_bytes, self.copies = at_end, missing_bytes, {}

    def __enter__(self):
        self.address_of, calling.address_of = calling.address_of, self.fenced

    def __exit__(self, *_):
        calling.address_of = self.address_of

    def fenced(self, array):
        key, page = (array.ctypes.data, array.nbytes), mmap.PAGESIZE
        if key not in self.copies:
            room = -(-array.nbytes // page) * page
            memory = mmap.mmap(-1, room + 2 * page)
            start = ctypes.addressof(ctypes.c_char.from_buffer(memory)) + page
            assert PROTECT(start - page, page, 0) == PROTECT(start + room, page, 0) == 0
            size = max(array.nbytes - self.missing_bytes, 0)
            address = start + (room - size if self.at_end else 0)
            ctypes.memmove(address, array.ctypes.data, size)
            self.copies[key] = address, memory, array
        return self.copies[key][0]


def models(s):
    """The three functions, and the filters that take them."""
    table = pt.constant(np.arange(1.0, 13))
    yield (
        lambda: {"x": 1.0},
        lambda x: pm.LogNormal("x", 0, s),
        lambda x: pm.LogNormal("y", pt.log(x), 0.1),
        ["sqmc", "bootstrap"],
    )
    # The observation gives infinite states their weight.
    yield (
        lambda: pm.Normal("x", 0, s, shape=3),
        lambda x: pm.Normal("x", s * x, s),
        lambda x: pm.Normal("y", pt.tanh(x).sum()),
        ["sqmc", "bootstrap", "laplace"],
    )
    yield (
        lambda: pm.Normal("x", 0, s),
        lambda x: pm.Normal("x", s * x, s),
        lambda x: pm.Normal("y", x, 1 / s),
        ["kalman", "guided", "sqmc", "laplace"],
    )
    yield (
        lambda: {"x": 3},
        lambda x: {"x": pm.Binomial("kept", x, 1 / (1 + s)) + pm.Poisson("new", s)},
        lambda x: pm.Normal("y", table[x] + table[(s * x).astype("int64")], 9),
        ["bootstrap"],
    )
    yield (
        lambda: {"x": pm.Flat("x", shape=2), "z": pm.Normal("z", 0, s, shape=9)},
        lambda x, z: {"x": s * x[::-1] + pm.Normal("e", shape=2), "z": pm.Normal("z", z, s)},
        lambda x, z: pm.Normal("y", x[0] + z.sum(), s),
        ["kalman"],
    )
    yield (
        lambda: {"x": pm.Normal("x", 0, s, shape=2), "h": 0.0},
        lambda x, h: {"x": pm.Normal("x", x, pt.exp(h)), "h": pm.Normal("h", h, s)},
        lambda x: pm.Normal("y", x.sum(), s),
        ["rao-blackwell"],
    )
    yield (
        lambda: {"x": 3},
        lambda x: pm.Binomial("x", x, 1 / (1 + s)),
        lambda x: pm.Normal("y", table[x], s),
        ["forward"],
    )


def record_and_smooth(engine, inputs, n):
    """The results stay behind the fences, so this calls the loops themselves."""
    inner, engine = engine, getattr(engine, "_filter", engine)
    if hasattr(inner, "_guides"):
        return
    with np.errstate(all="ignore"), contextlib.suppress(ZeroLikelihoodError):
        for at_end, size in itertools.product((False, True), (None, 1, n)):
            with Fences(at_end), contextlib.suppress(ZeroLikelihoodError):
                engine.start(inputs, Settings(n, 1)).history(25, size)
        history = engine.start(inputs, Settings(n, 1)).history(25, None)
        for at_end in (False, True):
            with Fences(at_end):
                engine._smoother_for(inputs).paths(history, inputs, 3, np.random.default_rng(0))


def smooth_exactly(engine, inputs):
    """A record stays behind the fences, so the smoother gets one that was made without them."""
    with np.errstate(all="ignore"), contextlib.suppress(ZeroLikelihoodError):
        record = engine._pass(inputs, None, is_linked=True).recorded(25)
        for at_end in (False, True):
            with Fences(at_end):
                engine._pass(inputs, None, is_linked=True).recorded(25)
                smoothed_paths(record, 3, np.random.default_rng(0), native=True)
                smoothed_moments(record, 0, native=True)


def recurse_over_counts():
    """What a recursion writes stays behind the fences, so each gets inputs made without them."""
    with pm.Model() as model:
        *functions, _ = list(models(pm.Flat("s")))[3]
        ssm.StateSpace("series", *functions, data=[1.0, np.nan, 2.0, 1e3, 1.0])
    compiled = compile_model(model)
    (program,) = compiled.programs
    within = range_of(program, 16, native=True)
    for s, at_end in itertools.product(EXTREMES, (False, True)):
        units = Units.one(program, program.inputs(compiled.values(compiled.data(), {"s": s})))
        with np.errstate(all="ignore"):
            progress, start, start_tape = within.started(units)
            stretch = within.stretch(units, range(5))[1]
            with Fences(at_end):
                within.started(units)
                within.step.forward(stretch, progress, progress)
            tape = within.step.forward(stretch, progress, progress)[1]
            with Fences(at_end):
                within.step.backward(stretch, tape, progress.kept, progress.kept)
                within.start.backward(start, start_tape, progress.kept, np.empty((1, 1)))


def take_gradient(engine, compiled, s):
    """The terms stay behind the fences, so the reverse pass runs even where the filter failed."""
    (program,), (node,) = compiled.programs, compiled.parameters.values()
    gradient = engine.gradient(program, compiled.data(), [node])
    for at_end in (False, True):
        with Fences(at_end):
            gradient({node: np.array([s])}, np.ones((1, len(program.timeline))))


def take_gradients_of_panel(filter_type, step):
    """With padding, a shared error, steady steps, and a tape that fills up."""
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(170, 2)), columns=["a", "b"])
    table.loc[60, ["a", "b"]], table["unit"] = np.nan, table.index // 90

    def observation(x):
        pm.Normal("b", pm.Normal("a", s * x, s), 1)

    with pm.Model() as model:
        s = pm.Flat("s")
        functions = (lambda: step(s, 0)), (lambda x: step(s, x)), observation
        ssm.StateSpace("series", *functions, data=table, by="unit")
    compiled = compile_model(model)
    engine = build(compiled.programs[0], filter_type, native=True)
    for n_floats, value in itertools.product([2**20, 1], EXTREMES):
        with mock.patch.object(exact_gradient, "_TAPE_FLOATS", n_floats):
            take_gradient(engine, compiled, value)


def run_without_noise():
    """Both loops, on a panel with sub-steps whose state picks from a long parameter."""
    frame = pd.DataFrame({"unit": list("aaab"), "y": [1.0, np.nan, 2, 1]}, [0, 1, 2.5, 1])
    with pm.Model() as model:
        s, table = pm.Flat("s"), pm.Flat("table", shape=12)
        ssm.StateSpace(
            "series",
            lambda: {"x": 1.0},
            lambda x, t: {"x": s * x + t * table[x.astype("int64")]},
            lambda x: pm.Normal("y", x, x),
            data=frame,
            by="unit",
            dt=0.5,
            t0=0,
        )
    compiled = compile_model(model)
    (program,), nodes = compiled.programs, list(compiled.parameters.values())
    gradient = build(program, "bootstrap", native=True).gradient(program, compiled.data(), nodes)
    for value, n, at_end in itertools.product(EXTREMES, (1, 3), (False, True)):
        with Fences(at_end):
            gradient({x: np.full((n, *x.shape), value) for x in nodes}, np.ones((n, len(frame))))


def main():
    run_without_noise()
    recurse_over_counts()
    count, rng = 0, np.random.default_rng(0)
    take_gradients_of_panel("kalman", lambda s, x: pm.Normal("x", s * x / 4, s))
    take_gradients_of_panel("forward", lambda s, x: pm.Bernoulli("x", (s + x) / 3))
    for number in range(len(list(models(1.0)))):
        with pm.Model() as model:
            *functions, filter_types = list(models(pm.Flat("s")))[number]
            ssm.StateSpace("series", *functions, data=[1.0, np.nan, 2.0, 1e3, 1.0] * 5)
        compiled = compile_model(model)
        (program,) = compiled.programs
        for filter_type, s, n in itertools.product(filter_types, EXTREMES, COUNTS):
            inputs = program.inputs(compiled.values(compiled.data(), {"s": s}))
            engine = build(program, filter_type, native=True)
            if engine.traits.law == "sample":
                record_and_smooth(engine, inputs, n)
            if engine.traits.law == "normal" and n == COUNTS[0]:
                smooth_exactly(engine, inputs)
            if engine.traits.is_deterministic and n == COUNTS[0]:
                take_gradient(engine, compiled, s)
            for method in RESAMPLERS:
                arguments = inputs, Settings(n, int(rng.integers(2**32)), Resampling(method, 1.0))
                assert not np.isnan(engine.run(*arguments).loglik)
                for at_end in (False, True):
                    with Fences(at_end):
                        engine.run(*arguments)
                    count += 1
    # The traps work: arrays that are a little too short spring one.
    if (child := os.fork()) == 0:
        with Fences(at_end=True, missing_bytes=8):
            engine.run(program.inputs(compiled.values(compiled.data(), {"s": 1.0})), Settings())
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) in (-signal.SIGSEGV, -signal.SIGBUS)
    print(count)


if __name__ == "__main__":
    main()

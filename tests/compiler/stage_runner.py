"""One step of the bootstrap filter on particles of our choosing, by either backend."""

import numpy as np

from ssm_gpo.compiler.model import compile_model
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.scheme import STEP
from ssm_gpo.filters.particle import variants
from ssm_gpo.filters.particle.native.kernel import Frame
from ssm_gpo.filters.particle.native.loop import FIRST_ENDING


def step(model, params, states, backend, row=0, seed=0):
    """The new states by name, and the log-weights. States that are not given are zero."""
    compiled = compile_model(model)
    assert not compiled.route.distrusted, f"our rule for {compiled.route.distrusted} is wrong"
    (program,), n = compiled.programs, len(next(iter(states.values())))
    values, timeline = compiled.values(compiled.data(), params), program.timeline
    old = [
        np.array(states.get(name, np.zeros((n, *x.shape))), dtype=float)
        for name, x in program.states.items()
    ]
    engine = variants.particles(program, native=backend == "numba")
    t, dt, stage = timeline.times[row], timeline.lengths[row], engine.scheme.endings[STEP]
    with np.errstate(all="ignore"):
        if backend == "numpy":
            run = NumpyFunction(stage.outputs(), program.arguments).bind(values)
            *new, weights, shared = run(np.random.default_rng(seed), n, row, t, dt, *old)
        else:
            loaded, rows = engine._loaded, np.array([row])
            columns = [values[node][rows] for node in program.columns.values()]
            columns += [
                table.at(values, rows, timeline.times[rows], timeline.lengths)
                for table in loaded.tables
            ]
            frame = Frame(loaded, values, columns, n, seed)
            particles = frame.cloud.particles.reshape(frame.cloud.width, -1)[:, :n]
            particles[:] = np.hstack([x.reshape(n, -1) for x in old]).T
            shared = loaded.call(FIRST_ENDING + STEP, frame, t, dt)
            parts = np.split(particles, np.cumsum([x[0].size for x in old]))
            new = [part.T.reshape(x.shape) for part, x in zip(parts, old, strict=False)]
            weights = frame.cloud.log_weights[:n]
        total = weights + shared
    return dict(zip(program.states, new, strict=True)), np.where(np.isnan(total), -np.inf, total)

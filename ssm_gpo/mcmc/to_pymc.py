"""`to_pymc`."""

import cloudpickle
import numpy as np
import pymc as pm

from ssm_gpo.mcmc.explicit.path import add_explicit_path
from ssm_gpo.spec.series import attached, check_starts, find_series, resolve_model
from ssm_gpo.traces.labels import Labels, storable
from ssm_gpo.traces.unit_grid import UnitGrid


def to_pymc(*, model: pm.Model | None = None) -> pm.Model:
    """The same model as an ordinary `pm.Model`, with the latent path explicit.

    Each state is a Deterministic over time. The noise of the common continuous distributions is
    non-centred; other distributions are centred, with their density in a Potential. The graph is
    one Scan, so its size does not depend on the length of the series.

    Raises
    ------
    ValueError
        If the noise is discrete or has no density. `sample` works for those by PMMH. Also if a
        panel has weights.
    """
    original = resolve_model(model).root
    labels = Labels(original)
    check_starts(labels.series)
    for series in labels.series:
        if series.panel and series.panel.weights is not None and np.any(series.panel.weights != 1):
            raise ValueError(
                f"to_pymc and NUTS cannot take the weights of {series.name!r}, since each of the "
                "units that a unit stands for has a path of its own. Use method='pmmh', or write "
                "each unit out as many times as its weight."
            )
    # Unlike `Model.copy`, this accepts a model with initial values.
    explicit = cloudpickle.loads(cloudpickle.dumps(original))
    found = find_series(explicit)
    for potential in [potential for potential in explicit.potentials if attached(potential)]:
        explicit.potentials.remove(potential)
        del explicit.named_vars[potential.name]
    with explicit:
        for series, outer in found:
            time = labels.time_dim(series)
            grid = series.shown.panel and UnitGrid.of(series.shown.panel)
            time = f"{time}_row" if grid and not grid.has_times else time
            explicit.add_coord(time, storable((grid or series.shown.timeline).index)[0])
            is_taken = any(name in original.named_vars for name in series.states)
            prefix = f"{series.name}::" if is_taken else labels.name(series, "")
            add_explicit_path(series, outer, prefix, time)
    return explicit

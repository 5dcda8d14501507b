"""PyMC's NUTS on the model with its latent path explicit."""

import time
from typing import Any

import pymc as pm

from ssm_gpo._compat import nuts_options, trace_groups
from ssm_gpo._seeds import resolve_seed
from ssm_gpo._types import RandomSeed, Trace
from ssm_gpo.likelihood.params import read_point
from ssm_gpo.mcmc.to_pymc import to_pymc
from ssm_gpo.spec.series import resolve_model
from ssm_gpo.traces.container import build_trace, plain
from ssm_gpo.traces.labels import Labels


def sample_nuts(
    model: pm.Model | None,
    start: Any,
    random_seed: RandomSeed,
    settings: dict[str, Any],
    options: dict[str, Any],
) -> Trace:
    """`settings` and `options` go to `pm.sample`, and the first also into the attributes."""
    started, model, seed = time.perf_counter(), resolve_model(model), resolve_seed(random_seed)
    explicit = to_pymc(model=model)
    initvals = None if start is None else read_point(model, start)
    result = pm.sample(
        model=explicit, initvals=initvals, random_seed=seed, **settings, **options, **nuts_options()
    )
    groups = {
        name: group.assign_attrs({key: plain(value) for key, value in group.attrs.items()})
        for name, group in (trace_groups(result) or {}).items()
        if name in ("posterior", "sample_stats")
    }
    for group in groups.values():
        for key in ("inference_library", "inference_library_version"):
            group.attrs.pop(key, None)
    sizes = groups["posterior"].sizes
    record = {
        "method": "nuts",
        "latent_variables": [
            name for name in groups["posterior"] if name not in model.root.named_vars
        ],
        "random_seed": seed,
        "seconds": time.perf_counter() - started,
        "interrupted": sizes["chain"] * sizes["draw"] < settings["chains"] * settings["draws"],
    }
    return build_trace(groups | Labels(model).data_groups(), settings | record)

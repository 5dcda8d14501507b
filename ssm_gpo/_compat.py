"""Everything that differs between PyMC 5 (ArviZ 0.23) and PyMC 6 (ArviZ 1)."""

from collections.abc import Mapping
from typing import Any

import arviz as az
import pymc as pm
import xarray as xr
from pytensor.graph.replace import clone_replace

from ssm_gpo._types import Tensor, Trace

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6
# The class that has the methods for log densities. In later releases, frozen models share it.
MODEL_BASE = getattr(pm.model.core, "BaseModel", pm.Model)

# PyMC 5 rejects NegativeBinomial(mu=0), a point mass at zero that epidemic models reach all the
# time. Its formula is right there, so the check with this message is read as mu >= 0.
TOO_STRICT_CHECK = "mu > 0, alpha > 0"


def has_strict_check(op: Any) -> bool:
    return not PYMC_6 and type(op).__name__ == "NegBinomialRV"


def inlined(node: Any) -> list[Tensor]:
    """The outputs of an operation that holds a graph, written out on the node's inputs."""
    inputs = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
    if PYMC_6:
        return node.op.fgraph.bind(inputs)
    return clone_replace(node.op.inner_outputs, inputs, rebuild_strict=False)


def as_predictive(draws: xr.DataArray, has_gaps: bool) -> xr.DataArray:
    """ArviZ 0.23 bins the data if the draws are integers, and then fails at a missing count."""
    return draws.astype(float) if has_gaps and not PYMC_6 else draws


def make_trace(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Trace:
    """The container that `pm.sample` returns in the installed PyMC."""
    if PYMC_6:
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=dict(attrs)), **groups})
    return az.InferenceData(attrs=dict(attrs), **groups)


def trace_groups(trace: object) -> dict[str, xr.Dataset] | None:
    """The groups of a trace of either kind, or None if this is not a trace."""
    # One group of a trace, such as `mle["mle"]`, is a tree too.
    if isinstance(trace, xr.DataTree) and trace.children:
        return {name: child.to_dataset() for name, child in trace.children.items()}
    if not PYMC_6 and isinstance(trace, az.InferenceData):
        return {name: trace[name] for name in trace.groups()}
    return None


def set_group(trace: Trace, name: str, group: xr.Dataset) -> None:
    """Add or replace a group, in place."""
    if isinstance(trace, xr.DataTree):
        trace[name] = group
    else:
        trace.extend(az.InferenceData(**{name: group}), join="right")


def nuts_options() -> dict[str, Any]:
    """Numba runs a Scan many times faster than C does, and is the default in PyMC 6 only."""
    return {} if PYMC_6 else {"compile_kwargs": {"mode": "NUMBA"}}

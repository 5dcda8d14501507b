"""Build a trace, and read one back."""

import datetime
import functools
import json
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ssm_gpo._compat import make_trace, trace_groups
from ssm_gpo._types import Trace

# Raise it with any change that an earlier reader would misread, and migrate in `read_groups`.
FORMAT_VERSION = 2
# After the name of a group that was cut to the rows with an observation: the whole of it.
ALL_ROWS = "_all_rows"
_PACKAGES = ("ssm_gpo", "pymc", "pytensor", "arviz", "numpy", "scipy", "numba", "scikit-optimize")
# Each look at a package's metadata reads a file.
_version = functools.cache(version)


def build_trace(groups: Mapping[str, xr.Dataset], settings: Mapping[str, Any]) -> Trace:
    """`settings` become attributes of the trace and of each group that is not data."""
    attrs = {
        "inference_library": "ssm_gpo",
        "inference_library_version": _version("ssm_gpo"),
        "format_version": FORMAT_VERSION,
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
        **{f"{name.replace('-', '_')}_version": _version(name) for name in _PACKAGES},
        # The record of the data's clock must come with a single group too.
        **groups.get("observed_data", xr.Dataset()).attrs,
        **{key: plain(value) for key, value in settings.items() if value is not None},
    }
    labelled = {
        name: group if name.endswith("_data") else group.assign_attrs(attrs | group.attrs)
        for name, group in groups.items()
    }
    return make_trace(labelled, attrs)


def plain(value: Any) -> str | int | float:
    """netCDF attributes hold numbers and text: a boolean is 0 or 1, and the rest is JSON."""
    if isinstance(value, bool | np.bool_ | int | np.integer):
        return int(value)
    if isinstance(value, str | float):
        return value
    return json.dumps(value, default=lambda item: np.asarray(item).tolist())


def read_groups(trace: object, *required: str) -> dict[str, xr.Dataset]:
    groups = trace_groups(trace)
    if groups is None:
        raise TypeError(
            f"Expected a trace, such as the result of ssm.fit, not {type(trace).__name__}. "
            "Load a saved one with az.from_netcdf."
        )
    for name in required:
        if name not in groups:
            source = "ssm.sample" if name == "sample_stats" else "ssm.fit"
            raise ValueError(f"The trace has no {name!r} group. Pass the result of {source}.")
    for group in groups.values():
        is_ours = group.attrs.get("inference_library") == "ssm_gpo"
        if is_ours and group.attrs.get("format_version", 1) > FORMAT_VERSION:
            raise ValueError(
                f"The trace has format {group.attrs['format_version']}, and this ssm_gpo reads "
                f"up to {FORMAT_VERSION}. Upgrade ssm_gpo."
            )
    return groups | {k: groups[k + ALL_ROWS] for k in groups if k + ALL_ROWS in groups}

"""Modules that have moved, under the names that stored pickles hold."""

import importlib
import sys

_MOVED_TO = {
    "spec.timeline": "spec.time.timeline",
    "spec.data.time_axis": "spec.time.axis",
    "spec.data.covariate_table": "spec.inputs.side_tables",
    "spec.covariates": "spec.rows.covariates",
    "spec.tracing": "spec.functions.tracing",
}


def keep_old_names() -> None:
    for old, new in _MOVED_TO.items():
        sys.modules[f"ssm_gpo.{old}"] = importlib.import_module(f"ssm_gpo.{new}")

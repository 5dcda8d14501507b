"""Find the observed column, whose scale sets a ready-made model's priors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm_gpo._errors import quoted, unknown_name
from ssm_gpo._types import Array
from ssm_gpo.spec.data.columns import numeric_column
from ssm_gpo.spec.data.containers import as_table
from ssm_gpo.spec.data.table import Table


def observed_column(
    data: Any, observed: str | None, covariates: Sequence[str] = ()
) -> tuple[str, Array]:
    """Its name, and the values that are not missing."""
    table = as_table(data)
    columns = (
        {observed or "y": next(iter(table.columns.values()))} if table.is_bare else table.columns
    )
    table = Table(columns, table.index)
    others = [name for name in columns if name not in map(table.header, covariates)]
    if observed is None and len(others) != 1:
        raise ValueError(f"data has the columns {quoted(others)}. Name one with observed=.")
    name = others[0] if observed is None else observed
    for wanted in (name, *covariates):
        if table.header(wanted) is None:
            raise unknown_name(f"data has no column {wanted!r}", wanted, columns)
    for covariate in covariates:
        numeric_column(covariate, columns[table.header(covariate)], table.index)
    values = numeric_column(name, columns[table.header(name)], table.index)
    if np.isnan(values).all():
        raise ValueError(f"There is no observation at all: {name!r} is missing in every row.")
    return name, values[~np.isnan(values)]

"""Panels with `weights=`, and the same with their units written out."""

import numpy as np
import pandas as pd
import pymc as pm
from panel_models import PHI, levels_table

import ssm_gpo as ssm

COUNTS = np.array([1, 7, 0, 3, 20, 2, 1, 12])


def tables(n_rows=5, counts=COUNTS):
    """The table with the column `count`, that with its units written out, and the latter's rows."""
    table, y = levels_table(len(counts), n_rows, spread=1.5)
    table = table.assign(count=np.repeat(counts, n_rows))
    written = np.repeat(y, counts, axis=0)
    long = pd.DataFrame(written.T).melt(ignore_index=False, var_name="site", value_name="y")
    return table, long, written


def panel(table, *, effects=False):
    """With weights if the table has the column `count`."""
    with pm.Model(coords={"site": table["site"].unique()}) as model:
        mu, sigma = pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 1)
        if effects:
            level = pm.Normal("level", mu, pm.HalfNormal("spread", 1), dims="site")
        ssm.StateSpace(
            "panel",
            lambda: {"x": 0.0},
            lambda x: pm.Normal("x", PHI * x, sigma),
            lambda x, site: pm.Normal("y", (level[site] if effects else mu) + x, 0.3),
            data=table,
            by="site",
            weights="count" if "count" in table else None,
        )
    return model

"""Match the random variables of `observation` with the columns of the data."""

import numpy as np
import pandas as pd
from pymc.distributions.shape_utils import change_dist_size

from ssm_gpo._errors import quoted, unknown_name
from ssm_gpo._types import Array, Tensor
from ssm_gpo.spec.data.columns import check_counts, refuse_cells
from ssm_gpo.spec.functions.symbols import Symbols
from ssm_gpo.spec.functions.tracing import Traced
from ssm_gpo.spec.graphs.questions import depends_on, is_count, is_discrete
from ssm_gpo.spec.graphs.shapes import static_shape

# Joint distributions whose margins are known, so that part of a row may be missing.
ELLIPTICAL = ("MvNormalRV", "MvStudentTRV")


def match_observation(where: str, observation: Traced, symbols: Symbols) -> Traced:
    """The observed variables alone, each with the shape of a row of its column."""
    table, names = symbols.table, list(observation.random)
    if not names or observation.returned:
        raise ValueError(
            f"{where} must declare one random variable for each observed column, named as the "
            "column, such as pm.Normal('y', x, 1), and return no dict."
        )
    if table.is_bare and len(names) > 1:
        raise ValueError(
            f"{where} declares {quoted(names)}, but data is one array. "
            "Pass a DataFrame or a dict with a column for each."
        )
    resized = {}
    for name, variable in observation.random.items():
        if not table.is_bare and table.header(name) is None:
            remedy = "Rename one to match; noise that is not observed belongs in transition."
            complaint = f"{where} declares {name!r}, but data has no such column"
            raise unknown_name(complaint, name, table.columns, remedy)
        shape = symbols.column(name, observation.axes.get(name)).type.shape
        if static_shape(variable) != shape:
            resized[variable] = _resized(where, name, variable, shape)
    return Traced(observation.random, observation.random, axes=observation.axes).replaced(resized)


def check_observed(observation: Traced, observed: dict[str, Array], index: pd.Index) -> None:
    for name, variable in observation.random.items():
        values, op = observed[name], variable.owner.op
        if is_discrete(variable):
            check_counts(name, values, index, may_be_negative=not is_count(variable))
        missing = np.isnan(values)
        joint_axes = tuple(range(-(op.ndim_supp or 0), 0))
        if joint_axes and type(op).__name__ not in ELLIPTICAL:
            partial = missing & ~missing.all(axis=joint_axes, keepdims=True)
            remedy = (
                "beside values that are not missing, and only MvNormal and MvStudentT allow "
                "that. Set the whole row to NaN"
            )
            refuse_cells(name, partial, values, index, remedy)
        for other, child in observation.random.items():
            if child is not variable and depends_on([child], variable):
                present = ~np.isnan(observed[other]).reshape(len(values), -1).all(axis=1)
                remedy = f"but {other!r} depends on it. Set {other!r} to NaN there too"
                refuse_cells(name, (missing.T & present).T, values, index, remedy)


def _resized(where: str, name: str, variable: Tensor, shape: tuple[int, ...]) -> Tensor:
    """As with PyMC's `observed=`, a variable is repeated to fill a wider row."""
    own = static_shape(variable)
    extra = len(shape) - len(own)
    if extra <= 0 or shape[extra:] != own:
        raise ValueError(
            f"{where} gives {name!r} the shape {own}, but each row of that column has the shape "
            f"{shape}. A vector observation takes a 2-D array, with time first, in a dict."
        )
    return change_dist_size(variable, shape[:extra], expand=True)

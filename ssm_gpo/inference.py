"""Module names that stored pickles hold. Pickle imports this, and then finds them ready."""

import importlib
import sys

_MOVED_TO = {
    "fitting": ["fit"],
    "intervals": ["bootstrap", "profile"],
    "likelihood": ["loglik", "memory"],
    "mcmc": ["sample", "to_pymc"],
    "states": ["filter_states", "forecast", "simulate", "smooth_states"],
    "tables": ["compare", "summary"],
}
sys.modules.update(
    (f"{__name__}.{name}", importlib.import_module(f"ssm_gpo.{folder}.{name}"))
    for folder, names in _MOVED_TO.items()
    for name in names
)

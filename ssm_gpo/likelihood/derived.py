"""Quantities that follow from the parameters: `pm.Deterministic`s, and what a factor stands for."""

from collections.abc import Mapping

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.spec.graphs.questions import library_name
from ssm_gpo.traces.elements import element_labels
from ssm_gpo.traces.labels import Labels


class Derived:
    """A Cholesky factor `c` adds `c_stds` and `c_corr`, under PyMC's own names.

    Attributes
    ----------
    shapes : of each quantity.
    factors : for each quantity that stands for a Cholesky factor, the factor's name.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, space = likelihood, likelihood.space
        self._kinds = {
            name: library_name(variable.owner.op)
            for name, variable in likelihood.compiled.variables.items()
        }
        natural = space.to_natural(np.zeros((1, space.size)))
        self.shapes = {name: x.shape[1:] for name, x in self._of(natural).items()}
        self.factors = {key: name for name in natural for key in self._unpacked(name, natural)}

    def at(self, points: Array) -> dict[str, Array]:
        return self._of(self._likelihood.space.to_natural(points))

    def elements_of(self, name: str) -> tuple[list[str], list[str]]:
        """Its labels by coordinate, and by position."""
        axes = Labels(self._likelihood.model).axes(name, self.shapes[name])
        return element_labels(name, axes), element_labels(name, map(range, self.shapes[name]))

    def _of(self, natural: Mapping[str, Array]) -> dict[str, Array]:
        """From parameters with one leading axis. The model's own names come first, and win."""
        likelihood = self._likelihood
        with np.errstate(all="ignore"):
            added = {k: x for name in natural for k, x in self._unpacked(name, natural).items()}
            own = likelihood.compiled.deterministics(likelihood.data, natural)
        own |= {k: x for k, x in added.items() if k not in own}
        return {k: x for k, x in own.items() if k not in natural}

    def _unpacked(self, name: str, natural: Mapping[str, Array]) -> dict[str, Array]:
        value, kind = natural[name], self._kinds[name]
        # In PyMC 5 an LKJCorr holds the correlations themselves, as a vector.
        if (
            kind == "LKJCorrRV"
            and self._likelihood.compiled.variables[name].owner.op.ndim_supp == 2
        ):
            return {f"{name}_corr": value @ value.mT}
        if kind != "_LKJCholeskyCovRV":
            return {}
        size = int(np.sqrt(2 * value.shape[-1]))
        factor = np.zeros((*value.shape[:-1], size, size))
        factor[(..., *np.tril_indices(size))] = value
        deviations = np.linalg.norm(factor, axis=-1)
        rows = factor / deviations[..., None]
        return {f"{name}_stds": deviations, f"{name}_corr": rows @ rows.mT}

"""What all the lowering for one model shares: which rules to avoid, and a record of those used."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ssm_gpo.compiler.ir.graph import Node


class Step(NamedTuple):
    """One node of a PyTensor graph, and what a rule of ours made of it.

    The outputs of a random variable are the draw, and whether its arguments are valid.
    """

    node: Any
    inputs: list[Any]
    outputs: list[Node]


@dataclass(frozen=True)
class Route:
    # Operations for which our rule has disagreed with PyTensor, so that PyTensor runs them.
    distrusted: frozenset[Any] = frozenset()
    # None if nobody is going to check them.
    steps: list[Step] | None = field(default=None, compare=False)

    def unrecorded(self) -> "Route":
        return Route(self.distrusted)

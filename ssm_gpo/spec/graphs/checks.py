"""Read the checks in a PyTensor graph as conditions on single elements."""

from typing import Any

import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.raise_op import CheckAndRaise

from ssm_gpo._compat import TOO_STRICT_CHECK
from ssm_gpo._types import Tensor
from ssm_gpo.spec.graphs.questions import library_name

_NOT_WHOLE = "an index or a count is not a whole number"


def as_integer(value: Tensor) -> Tensor:
    """A cast that never cuts: a fraction is an invalid argument."""
    if value.dtype != "bool":
        value = CheckAndRaise(ValueError, _NOT_WHOLE)(value, pt.all(pt.eq(value, pt.floor(value))))
    return value.astype("int64")


def is_integer_check(variable: Tensor) -> bool:
    return getattr(variable.owner and variable.owner.op, "msg", None) == _NOT_WHOLE


def element_conditions(node: Any) -> tuple[list[Tensor], bool]:
    """The tests that a check has combined into one, and whether each element stands alone."""
    tests = [test for combined in node.inputs[1:] for test in _uncombined(combined)]
    if node.op.msg == TOO_STRICT_CHECK:
        tests[0] = pt.ge(*tests[0].owner.inputs)
    return tests, isinstance(node.op, CheckParameterValue) or is_integer_check(node.outputs[0])


def _uncombined(test: Tensor) -> list[Tensor]:
    op = test.owner and test.owner.op
    name = library_name(op)
    if name in ("ScalarFromTensor", "MakeVector") or (name == "All" and test.ndim == 0):
        return [part for parent in test.owner.inputs for part in _uncombined(parent)]
    return [test]

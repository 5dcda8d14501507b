"""PyTensor's uncompiled value of an expression, and how much of it rounding decides."""

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import toposort

UNCOMPILED = Mode("py", None)
NUDGE = 1e-13
# Operations that make no error at all; and those that may make one even in a whole result.
EXACT = {"Switch", "Clip", "Maximum", "Minimum", "Neg", "Abs", "Sign", "Cast", "Second", "Identity"}
EXACT |= {"DimShuffle", "Subtensor", "AdvancedSubtensor", "MakeVector", "Join", "IfElse", "Max"}
EXACT |= {"Min", "Alloc", "Reshape", "ExtractDiag", "SpecifyShape"}
INEXACT = {"Exp", "Expm1", "Log", "Log1p", "Sigmoid", "Softplus", "Tanh", "Erf", "Erfc", "Erfcx"}
INEXACT |= {"GammaLn", "Softmax", "LogSoftmax", "LogSumExp", "LogAddExp", "I0", "I1", "Log1mexp"}
# Where these overflow or saturate, a stabilised graph is more accurate than the uncompiled one.
OVERFLOWING = {"Exp", "Expm1", "I0", "I1", "Sqr", "Pow", "Erfc", "Softmax", "Sigmoid"}
SATURATED = 25
SIGNED_ZERO = {"Mul", "Neg", "Mod", "IntDiv", "Cast", "Prod"}


def same(a, b):
    return (a == b) | (np.isnan(a) & np.isnan(b))


class Judge:
    def __init__(self, output):
        self.output, self.functions = output, {}
        for node in toposort([output]):
            symbols = [x.type() for x in node.inputs]
            outputs = pytensor.graph.Apply(
                node.op, symbols, [x.type() for x in node.outputs]
            ).outputs
            function = pytensor.function(
                symbols, outputs, mode=UNCOMPILED, on_unused_input="ignore"
            )
            function.trust_input = True
            self.functions[node] = function

    def __call__(self, inputs, rng):
        """The value and its tolerance, which is infinite where PyTensor has no answer to hold."""
        shifts = []
        try:
            value, is_delicate = self.run(inputs, {})
            for _ in range(2):
                errors = {x: rng.uniform(0.5, 1.5) * rng.choice([-1, 1]) for x in self.functions}
                for sign in (NUDGE, -NUDGE):
                    moved, _ = self.run(inputs, {x: sign * error for x, error in errors.items()})
                    shifts.append(np.where(same(moved, value), 0, np.abs(moved - value)))
        except (IndexError, ValueError, ArithmeticError):
            return np.zeros(()), np.inf
        spread = np.nan_to_num(np.max(shifts, axis=0), nan=np.inf, posinf=np.inf)
        tolerance = 100 * spread + 1e-9 * np.abs(np.nan_to_num(value)) + 1e-12
        return value, np.inf if is_delicate else tolerance

    def run(self, inputs, errors):
        values, is_delicate, has_whole_zero = dict(inputs), False, False
        for node, function in self.functions.items():
            operands = [values.get(x, getattr(x, "data", None)) for x in node.inputs]
            name = type(getattr(node.op, "scalar_op", node.op)).__name__
            for variable, result in zip(node.outputs, function(*operands), strict=True):
                dtype = getattr(variable, "dtype", "")
                if dtype.startswith("float"):
                    is_delicate |= dtype != "float64" or has_lost_digits(name, operands, result)
                    # Our integers are floats, so the sign of their zero is a float's.
                    has_whole_zero |= name == "RoundHalfAwayFromZero" and np.any(result == 0)
                    is_signed = name == "ArcTan2" or np.isinf(result).any()
                    is_delicate |= (
                        has_whole_zero and is_signed and any(np.any(x == 0) for x in operands)
                    )
                    is_absorbed = name in ("Add", "Sub") and any(
                        np.any(x % 1 > 0) for x in operands
                    )
                    is_rounded = name in INEXACT or is_absorbed or result != np.rint(result)
                    if name not in EXACT and node in errors:
                        uneven = np.linspace(1, 1.7, result.size).reshape(result.shape)
                        result = np.where(is_rounded, result * (1 + errors[node] * uneven), result)
                elif dtype.startswith("int"):
                    # Near an overflow, which PyTensor's integers have and ours have not.
                    is_delicate |= bool(np.any(np.abs(result * 1.0) > 1e9))
                    has_whole_zero |= name in SIGNED_ZERO and bool(np.any(result == 0))
                values[variable] = result
        return np.asarray(values[self.output], dtype=float), is_delicate


def has_lost_digits(name, operands, result):
    numbers = [np.ravel(x) * 1.0 for x in operands if isinstance(x, np.ndarray)]
    sizes = np.abs(np.concatenate([[], *numbers]))
    is_large = np.any((sizes > SATURATED) & (sizes < np.inf))
    is_out_of_range = np.any((np.abs(result) < 1e-300) | (np.abs(result) > 1e300))
    # Such as inf / inf, for which a stabilised graph may have the limit.
    is_indeterminate = np.isnan(result).any() and np.any((sizes == 0) | (sizes == np.inf))
    return bool((name in OVERFLOWING and is_large and is_out_of_range) or is_indeterminate)

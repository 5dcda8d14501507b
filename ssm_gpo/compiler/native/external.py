"""Scalar functions of the C library and of SciPy, called for one lane after another."""

import ctypes
import functools
import re
from collections.abc import Callable

import llvmlite.binding as llvm
from scipy.special import cython_special

from ssm_gpo._errors import NotApplicableError
from ssm_gpo.compiler.native.lanes import Lanes, routine


def from_libm(name: str) -> Callable[..., Lanes]:
    return _on_lanes(name, lambda _: name, [])


def from_scipy(name: str) -> Callable[..., Lanes]:
    """Through `scipy.special.cython_special`, whose functions end with a flag of Cython's."""
    return _on_lanes(name, functools.partial(_scipy_symbol, name), ["i32 0"])


def _on_lanes(name: str, symbol_for: Callable[[int], str], last: list[str]) -> Callable[..., Lanes]:
    def body(*arguments: Lanes) -> Lanes:
        function, symbol = arguments[0].function, symbol_for(len(arguments))
        kinds = ["double"] * len(arguments) + [argument.split()[0] for argument in last]
        function.declare(symbol, "double", kinds, "nounwind willreturn memory(none)")
        slots, result = [function.variable(x) for x in arguments], function.variable(0.0)
        # A loop, since a call for each lane with vectors live across it takes seconds to compile.
        with function.blocks(str(function.module.width), stride=1) as lane:
            scalars = [f"double {function.load_scalar('double', x.pointer, lane)}" for x in slots]
            value = function.scalar(f"call double @{symbol}({', '.join(scalars + last)})")
            function.write(f"store double {value}, ptr {function.address(result.pointer, lane)}")
        return result.get()

    body.__name__ = f"each.{name}"
    return routine(inline=True)(body)


@functools.cache
def _scipy_symbol(name: str, n_arguments: int) -> str:
    """Tell LLVM where the function is in this process, so that stored code holds no address."""
    wanted = f"double ({'double, ' * n_arguments}int __pyx_skip_dispatch)".encode()
    is_named = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_IsValid", ctypes.pythonapi)
    )
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    for key, capsule in cython_special.__pyx_capi__.items():
        if re.fullmatch(rf"(__pyx_fuse_\d+(_\d+)*)?{name}", key) and is_named(capsule, wanted):
            llvm.add_symbol(f"scipy_special_{name}", pointer_of(capsule, wanted))
            return f"scipy_special_{name}"
    raise NotApplicableError(f"this SciPy has no C function for {name}")

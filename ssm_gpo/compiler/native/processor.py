"""The processor to compile for. Numba's settings may name an older one than this."""

import llvmlite.binding as llvm
import numba

# Four registers give enough independent work to hide the latency of a polynomial. More than that
# spill: with AVX2, eight take five times as long to compile, and run no faster.
_REGISTERS = 4


def name() -> str:
    return str(numba.config.CPU_NAME or llvm.get_host_cpu_name())


def features() -> str:
    """Empty if the name is to decide."""
    if numba.config.CPU_FEATURES is not None:
        return str(numba.config.CPU_FEATURES)
    try:
        return "" if numba.config.CPU_NAME else str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def vector_width() -> int:
    """In doubles. Where the features are not known, it takes the middle size of register."""
    flags = features().split(",")
    return _REGISTERS * (8 if "+avx512f" in flags else 4 if {"+avx", ""} & {*flags} else 2)

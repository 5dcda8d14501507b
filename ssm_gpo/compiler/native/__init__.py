"""Machine code for a scheme, through the LLVM that comes with Numba."""

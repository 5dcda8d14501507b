"""From traced PyTensor graphs to samplers and densities over particles.

Read `model.py` first. `lowering/` turns PyTensor's graphs into those of `ir/`, which make up a
`program.py`. `structure/` proves what kind of model that is, `scheme.py` picks one filter's stages
from it, and `numpy_code.py` or `native/` writes the code. `loop.py` runs a graph over steps.
"""

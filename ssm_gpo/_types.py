"""Type aliases shared by every layer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]
RandomSeed = int | Sequence[int] | np.random.Generator | np.random.RandomState | None
# `arviz.InferenceData` with PyMC 5, `xarray.DataTree` with PyMC 6.
Trace = Any
# A PyTensor variable.
Tensor = Any

"""Array types that all layers share."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

Scalar = Float[Array, ""]
Values = Float[Array, "..."]
Mask = Bool[Array, "..."]
Codes = Int[Array, "..."]
HostValues = NDArray[np.float64]
HostIndex = NDArray[np.int64]
HostMask = NDArray[np.bool_]

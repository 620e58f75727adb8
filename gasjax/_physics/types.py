"""Array types that all layers share."""

from typing import Any

import jax
import jax.numpy as jnp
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
# For the laws that both the kernels and the host apply, which return the kind of array that they get.
EitherValues = Any


def array_module(*values: Any) -> Any:
    """`jax.numpy` if any value is JAX's, else NumPy: the host can then use a law without compiling it."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np

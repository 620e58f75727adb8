"""The shortest vector of a subspace that lies in a box, for many boxes.

One box is solved as Lawson and Hanson's least-distance problem. That gives the sides that bind, or else a
proof that there is no such vector. Either is then tried on all other boxes at once, and mostly settles them.
"""

import numpy as np

from gasjax._physics.types import HostMask, HostValues

_ROUNDING = 1e-9


def shortest_within(basis: HostValues, low: HostValues, high: HostValues) -> tuple[HostValues, HostMask]:
    """For each row of `low` and `high`, the vector, and whether there is one. `basis` is orthonormal."""
    from scipy.optimize import nnls

    # The sides are normals·x >= least, for the coordinates x in the basis.
    normals = np.vstack([basis, -basis])
    least = np.hstack([low, -high])
    vectors = np.zeros(low.shape)
    is_found = np.asarray((least <= 0).all(axis=1))
    waiting = np.flatnonzero(~is_found)
    while len(waiting):
        own = least[waiting]
        sides = np.flatnonzero(own[0] > -np.inf)
        matrix = np.vstack([normals[sides].T, own[0, sides] / own[0].max()])
        weights, _ = nnls(matrix, np.eye(len(matrix))[-1], maxiter=10 * len(sides))
        binding = sides[weights > 0]
        weights = weights[weights > 0]
        if np.abs(weights @ normals[binding]).max() <= _ROUNDING * weights.sum():
            # These normals cancel, so no vector meets them where their bounds do not.
            is_settled = own[:, binding] @ weights > 0
        else:
            is_settled = np.isfinite(own[:, binding]).all(axis=1)
            bounds = np.where(is_settled[:, None], own[:, binding], 0.0)
            multipliers = bounds @ np.linalg.pinv(normals[binding] @ normals[binding].T)
            x = multipliers @ normals[binding]
            is_settled &= (multipliers >= -_ROUNDING).all(axis=1)
            is_settled &= (x @ normals.T >= own - _ROUNDING).all(axis=1)
            vectors[waiting[is_settled]] = x[is_settled] @ basis.T
            is_found[waiting[is_settled]] = True
        is_settled[0] = True
        waiting = waiting[~is_settled]
    return vectors, is_found

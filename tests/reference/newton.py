"""Newton's method for the equations of a small network whose links are in fixed positions."""

import numpy as np


def solve_quadratic_losses(matrix, resistance, right, tolerance):
    """The x with `matrix @ x - resistance * x * |x| = right`. None if it is left open or is not found."""
    if np.linalg.matrix_rank(matrix - np.diag(resistance)) < len(right):
        return None
    x = np.linalg.solve(matrix - np.diag(10 * resistance), right)
    for _ in range(100):
        residual = matrix @ x - resistance * x * np.abs(x) - right
        if np.abs(residual).max() < tolerance:
            return x
        x -= np.linalg.solve(matrix - np.diag(2 * resistance * (np.abs(x) + 1e-8)), residual)
    return None

"""Symmetric positive definite systems, in place, on the leading `size` rows of an array."""

import math

from edgevo.jit import helper
from edgevo.jit.arrays import Floats1, Floats2


@helper
def cholesky(matrix: Floats2, size: int) -> bool:
    """Replace the lower triangle by L, where L @ L.T is the matrix. False if it is not positive definite."""
    for i in range(size):
        row = matrix[i]
        for j in range(i + 1):
            other, rest = matrix[j], 0.0
            for k in range(j):
                rest += row[k] * other[k]
            rest = row[j] - rest
            if j < i:
                row[j] = rest / other[j]
            elif rest > 0.0:
                row[j] = math.sqrt(rest)
            else:
                return False
    return True


@helper
def cholesky_solve(factor: Floats2, size: int, vector: Floats1) -> None:
    """Replace `vector` by the solution."""
    for i in range(size):
        row, rest = factor[i], 0.0
        for k in range(i):
            rest += row[k] * vector[k]
        vector[i] = (vector[i] - rest) / row[i]
    for i in range(size - 1, -1, -1):
        row = factor[i]
        value = vector[i] = vector[i] / row[i]
        for k in range(i):
            vector[k] -= row[k] * value


@helper
def cholesky_inverse(factor: Floats2, size: int, inverse: Floats2) -> None:
    for i in range(size):
        for j in range(size):
            inverse[i, j] = 1.0 if i == j else 0.0
        cholesky_solve(factor, size, inverse[i])

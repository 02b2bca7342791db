"""The essential matrices through five pairs of bearings (Nistér 2004)."""

import itertools

import numpy as np

from edgevo.geometry.polynomial import MAX_TERMS, evaluate, real_roots
from edgevo.geometry.small import cross, dot, product, rotation_of, transposed
from edgevo.jit import helper, kernel, local_array
from edgevo.jit.arrays import Floats1, Floats2, Floats3, Ints2

MAX_SOLUTIONS = 10

# E = x X + y Y + z Z + W. Its ten cubic constraints are rows over these monomials, of which the first ten are
# eliminated. The last ten are x, y and 1, each times ascending powers of z.
_MONOMIALS = (
    *("xxx", "yyy", "xxy", "xyy", "xxz", "xxw", "yyz", "yyw", "xyz", "xyw"),
    *("xww", "xzw", "xzz", "yww", "yzw", "yzz", "www", "zww", "zzw", "zzz"),
)
_COLUMNS = np.array(
    [_MONOMIALS.index("".join(sorted(letters, key="xyzw".index))) for letters in itertools.product("xyzw", repeat=3)]
).reshape(4, 4, 4)
# Any four vectors in general position complete the five constraints to a basis.
_COMPLETION = np.sin(np.arange(1.0, 37.0) ** 2).reshape(4, 9)


@kernel
def solve_five_point(samples: Ints2, a: Floats2, b: Floats2, essentials: Floats3) -> int:
    """Fill `essentials` with every E for which b.T @ E @ a = 0 on a sample, and return how many."""
    basis = local_array(np.float64, 4, 3, 3)
    roots = local_array(np.float64, MAX_TERMS)
    found = 0
    for sample in range(samples.shape[0]):
        constraints = local_array(np.float64, 10, 20)
        if not _null_space(samples, sample, a, b, basis):
            continue
        _fill_constraints(basis, constraints)
        _eliminate(constraints)
        hidden = local_array(np.float64, 3, 3, 5)
        determinant = local_array(np.float64, MAX_TERMS)
        _hide_z(constraints, hidden, determinant)
        for root in range(real_roots(determinant, MAX_SOLUTIONS, roots)):
            z = roots[root]
            x, y = _back_substitute(hidden, z)
            scale = (0.5 * (x * x + y * y + z * z + 1.0)) ** -0.5
            if scale > 0.0:  # not NaN
                for i in range(3):
                    for j in range(3):
                        entry = x * basis[0, i, j] + y * basis[1, i, j] + z * basis[2, i, j] + basis[3, i, j]
                        essentials[found, i, j] = entry * scale
                found += 1
    return found


@helper
def _null_space(samples: Ints2, sample: int, a: Floats2, b: Floats2, basis: Floats3) -> bool:
    """An orthonormal X, Y, Z, W by Gram-Schmidt. False if the five constraints are not independent."""
    rows = local_array(np.float64, 9, 9)
    for i in range(9):
        for k in range(9):
            if i < 5:
                rows[i, k] = b[samples[sample, i], k // 3] * a[samples[sample, i], k % 3]
            else:
                rows[i, k] = _COMPLETION[i - 5, k]
        for j in range(i + 1):
            overlap = 0.0
            for k in range(9):
                overlap += rows[i, k] * rows[j, k]
            if j == i and not overlap > 1e-18:
                return False
            shrink = overlap if j < i else 1.0 - overlap**-0.5
            for k in range(9):
                rows[i, k] -= shrink * rows[j, k]
    for k in range(36):
        basis[k // 9, k % 9 // 3, k % 3] = rows[5 + k // 9, k % 9]
    return True


@helper
def _fill_constraints(basis: Floats3, constraints: Floats2) -> None:
    """2 E E.T E - trace(E E.T) E = 0 and det E = 0, gathered term by term."""
    for p in range(4):
        for q in range(4):
            first, second = rotation_of(basis[p]), rotation_of(basis[q])
            square = product(first, transposed(second))
            trace = square[0][0] + square[1][1] + square[2][2]
            for r in range(4):
                third, column = rotation_of(basis[r]), _COLUMNS[p, q, r]
                cube = product(square, third)
                constraints[9, column] += dot(cross(first[0], second[1]), third[2])
                for i in range(3):
                    for j in range(3):
                        constraints[3 * i + j, column] += 2.0 * cube[i][j] - trace * third[i][j]


@helper
def _eliminate(rows: Floats2) -> None:
    """Gauss-Jordan with partial pivoting. A singular system turns into NaN, which has no roots."""
    for column in range(10):
        pivot = column
        for i in range(column + 1, 10):
            if abs(rows[i, column]) > abs(rows[pivot, column]):
                pivot = i
        scale = 1.0 / rows[pivot, column]
        for k in range(20):
            rows[pivot, k], rows[column, k] = rows[column, k], rows[pivot, k] * scale
        for i in range(10):
            if i != column:
                factor = rows[i, column]
                for k in range(20):
                    rows[i, k] -= factor * rows[column, k]


@helper
def _hide_z(rows: Floats2, hidden: Floats3, determinant: Floats1) -> None:
    """The 3x3 matrix of polynomials in z that annihilates (x, y, 1), and its determinant."""
    for i in range(3):
        for k in range(10):
            j = k // 3 - k // 9
            hidden[i, j, k - 3 * j] += rows[4 + 2 * i, 10 + k]
            hidden[i, j, k - 3 * j + 1] -= rows[5 + 2 * i, 10 + k]
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        for p in range(4):
            for q in range(4):
                minor = hidden[j, 0, p] * hidden[k, 1, q] - hidden[k, 0, p] * hidden[j, 1, q]
                for r in range(5):
                    determinant[p + q + r] += minor * hidden[i, 2, r]


@helper
def _back_substitute(hidden: Floats3, z: float) -> tuple[float, float]:
    at_z = local_array(np.float64, 3, 3)
    for k in range(9):
        at_z[k // 3, k % 3] = evaluate(hidden[k // 3, k % 3], 4, z)[0]
    rows, best = rotation_of(at_z), (0.0, 0.0, 0.0)
    for i in range(3):
        null = cross(rows[i], rows[(i + 1) % 3])
        if abs(null[2]) > abs(best[2]):
            best = null
    return best[0] / best[2], best[1] / best[2]

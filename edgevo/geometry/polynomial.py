"""Real roots of small polynomials, for kernels. Coefficients ascend: c[0] + c[1] x + ..."""

import numpy as np

from edgevo.jit import helper, local_array
from edgevo.jit.arrays import Floats1

MAX_TERMS = 11


@helper
def real_roots(coefficients: Floats1, degree: int, roots: Floats1) -> int:
    """Fill `roots` and return how many there are.

    A polynomial is monotonic between the roots of its derivative, so each derivative brackets the roots of the one
    before. Roots outside [-1, 1] are found as the reciprocals of the reversed polynomial's, so no bracket is wide.
    """
    derivatives = local_array(np.float64, MAX_TERMS, MAX_TERMS)  # row d has the degree d
    knots = local_array(np.float64, MAX_TERMS)
    total = 0
    for reverse in range(2):
        for k in range(degree + 1):
            derivatives[degree, k] = coefficients[degree - k if reverse else k]
        for d in range(degree, 1, -1):
            for k in range(d):
                derivatives[d - 1, k] = derivatives[d, k + 1] * (k + 1)
        count = 0
        for d in range(1, degree + 1):
            row, brackets, low = derivatives[d], count + 1, -1.0
            knots[count], count = 1.0, 0
            at_low = evaluate(row, d, low)[0]
            for k in range(brackets):
                high = knots[k]
                at_high = evaluate(row, d, high)[0]
                if (at_low < 0.0) != (at_high < 0.0):
                    knots[count] = _root_between(row, d, low, high, at_low, at_high)
                    count += 1
                low, at_low = high, at_high
        for k in range(count):
            if total < degree:
                roots[total] = 1.0 / knots[k] if reverse else knots[k]
                total += 1
    return total


@helper
def evaluate(coefficients: Floats1, degree: int, x: float) -> tuple[float, float]:
    """The value and the slope."""
    value, slope = coefficients[degree], 0.0
    for k in range(degree):
        value, slope = value * x + coefficients[degree - 1 - k], slope * x + value
    return value, slope


@helper
def _root_between(coefficients: Floats1, degree: int, low: float, high: float, at_low: float, at_high: float) -> float:
    """Newton's method, with bisection whenever it would leave the bracket."""
    x = low + (high - low) * at_low / (at_low - at_high)
    for _ in range(40):
        value, slope = evaluate(coefficients, degree, x)
        if (value < 0.0) == (at_low < 0.0):
            low = x
        else:
            high = x
        step = value / slope
        x -= step
        if step * step < 1e-18:
            break
        if not low < x < high:
            x = 0.5 * (low + high)
    return x

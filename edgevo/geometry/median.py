"""The median, for kernels."""

from edgevo.jit import helper
from edgevo.jit.arrays import Floats1


@helper
def median(values: Floats1, count: int) -> float:
    """Of the first `count` values, which it reorders; the upper one if there are two, and 0 if none."""
    low, high, middle = 0, count - 1, count // 2
    while low < high:
        pivot, i, j = values[middle], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j
    return values[middle] if count > 0 else 0.0

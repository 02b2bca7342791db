"""The median, for kernels."""

from edgevo.jit import helper
from edgevo.jit.arrays import Floats1


@helper
def median(values: Floats1, count: int) -> float:
    """Of the first `count` values, which it reorders; the upper one if there are two, and 0 if none."""
    return ranked(values, count, count // 2)


@helper
def ranked(values: Floats1, count: int, rank: int) -> float:
    """The one that would be at index `rank` if they were sorted."""
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < rank:
            low = i
        if rank < i:
            high = j
    return values[rank] if count > 0 else 0.0

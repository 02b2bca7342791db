"""Annotations that tell mypy and Numba the same thing. Arrays are C-contiguous; the digit is the rank.

An array of records is `Annotated[NDArray[np.void], records(DTYPE)]`.
"""

from typing import Annotated, Any, get_args, get_origin

import numpy as np
from numba import from_dtype, types
from numpy.typing import NDArray

Floats1 = Annotated[NDArray[np.float64], types.float64[::1]]
Floats2 = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Floats3 = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]
Singles1 = Annotated[NDArray[np.float32], types.float32[::1]]
Singles2 = Annotated[NDArray[np.float32], types.float32[:, ::1]]
Ints1 = Annotated[NDArray[np.int64], types.int64[::1]]
Ints2 = Annotated[NDArray[np.int64], types.int64[:, ::1]]
Flags1 = Annotated[NDArray[np.bool_], types.boolean[::1]]
Bytes1 = Annotated[NDArray[np.uint8], types.uint8[::1]]
Bytes2 = Annotated[NDArray[np.uint8], types.uint8[:, ::1]]
Bytes3 = Annotated[NDArray[np.uint8], types.uint8[:, :, ::1]]
# Read-only, which a writable array also passes for.
Image = Annotated[NDArray[np.uint8], types.Array(types.uint8, 2, "C", readonly=True)]
GivenInts1 = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C", readonly=True)]
GivenFloats2 = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C", readonly=True)]
DepthImage = Annotated[NDArray[np.uint16], types.Array(types.uint16, 2, "C", readonly=True)]

Record = Any  # one element of an array of records
Vec3 = tuple[float, float, float]
Mat3 = tuple[Vec3, Vec3, Vec3]  # rows

_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean}


def records(dtype: np.dtype, rank: int = 1) -> Any:
    return types.Array(from_dtype(dtype), rank, "C")


def numba_type(annotation: Any) -> Any:
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    if get_origin(annotation) is tuple:
        return types.BaseTuple.from_types([numba_type(member) for member in get_args(annotation)])
    return _SCALARS[annotation]

"""NumPy arrays."""

import io
import math

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError


def read(content: bytes) -> Array:
    stream = io.BytesIO(content)
    formats = np.lib.format
    try:
        first = formats.read_magic(stream) == (1, 0)
        read_header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, by_column, dtype = read_header(stream)
    except Exception:  # NumPy lets several kinds of error out of a damaged header.
        raise InputError("its .npy header is damaged. Save it again with numpy.save.") from None
    if len(shape) != 2 or dtype.kind not in "biuf":
        raise InputError(
            f"it holds an array of shape {shape} and type {dtype}. Save a two-dimensional array "
            "of real numbers, one sample a row."
        )
    # Checked first, because the header alone could claim terabytes.
    if min(shape) < 0 or math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise InputError("its length does not match its header. Save it again with numpy.save.")
    flat = np.frombuffer(content, dtype, offset=stream.tell())
    return flat.reshape(shape, order="F" if by_column else "C").astype(np.float64, copy=False)

"""Rows from a matrix that NumPy saved. Nothing is ever unpickled."""

import warnings
from collections.abc import Iterator

import numpy as np

from adapters.errors import UsageError
from adapters.files.grid import Grid
from adapters.files.rows import Row, as_cell
from adapters.files.text import TextFile

_MOST_COLUMNS = 1_000_000


class Matrix(Grid):
    """Reads a two-dimensional .npy file as rows, without loading it whole."""

    format = "a NumPy matrix"

    def __init__(self, file: TextFile, transposed: bool = False) -> None:
        path = file.saved()
        try:
            # Mapped, so that a header that claims a huge shape takes no memory.
            with warnings.catch_warnings(action="ignore"):
                matrix = np.lib.format.open_memmap(path, mode="r")
        except Exception as error:  # Its header is Python source, which fails in many ways.
            problem = f"is not a matrix of numbers, or is damaged: {str(error)[:200]}"
            raise UsageError(f"{file.name} {problem}") from None
        if matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or not matrix.size:
            problem = f"holds {matrix.dtype} in the shape {matrix.shape}"
            raise UsageError(f"{file.name} {problem}; expected rows and columns of numbers")
        matrix = matrix.T if transposed else matrix
        if matrix.shape[1] > _MOST_COLUMNS:
            raise UsageError(f"{file.name} has more than {_MOST_COLUMNS:,} columns")
        self._matrix = np.asarray(matrix)

    def read(self) -> Iterator[Row]:
        kind, size = self._matrix.dtype.kind, self._matrix.dtype.itemsize
        for line, values in enumerate(self._matrix, 1):
            if kind == "f" and size != 8:
                # By way of its shortest text, so that a 32-bit 0.9 stays 0.9.
                numbers = [float(str(value)) for value in values]
            else:
                numbers = (values.astype(int) if kind == "b" else values).tolist()
            # A row of NaN is still an arrival, or the numbers of those after it would shift.
            yield Row(line, [as_cell(number) or "NaN" for number in numbers])

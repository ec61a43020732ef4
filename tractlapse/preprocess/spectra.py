"""All eigenvalues of a small symmetric matrix, and only its leading eigenvectors, which is several times faster.

Householder reduction, bisection on Sturm counts, and inverse iteration (Golub and Van Loan 2013, 8.3 and 8.4).
Rows are padded with zeros to a multiple of `LANES`, so that every inner loop is whole vector instructions.
"""

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.core.compiled import inline_kernel, kernel

LANES = 32
BISECTIONS = 27  # a few more than float32 has bits
ZERO, HALF, TINY = np.float32(0), np.float32(0.5), np.float32(1e-18)


@inline_kernel
def padded(size: int) -> int:
    return (size + LANES - 1) // LANES * LANES


@kernel
def tridiagonal(matrix: FloatArray, size: int) -> tuple[FloatArray, FloatArray]:
    """The diagonal, and each row's link to the one before. Row k of `matrix` becomes the kth reflection's vector."""
    diagonal, links = np.zeros(size, np.float32), np.zeros(size, np.float32)
    product = np.zeros(matrix.shape[1], np.float32)
    for last in range(size - 1, 0, -1):
        mirror, width = matrix[last], padded(last)
        diagonal[last], mirror[last:] = mirror[last], ZERO
        length = np.sqrt(_dot(mirror, mirror, width))
        links[last] = -length if mirror[last - 1] > 0 else length
        scale = np.float32(1) / np.sqrt(length * (length + abs(mirror[last - 1])) + TINY * TINY)
        mirror[last - 1] -= links[last]
        for column in range(width):
            mirror[column] *= scale
        product[last:] = ZERO
        for row in range(last):
            product[row] = _dot(matrix[row], mirror, width)
        _subtract(product, HALF * _dot(product, mirror, width), mirror, width)
        for row in range(last):
            line, one, other = matrix[row], mirror[row], product[row]
            for column in range(width):
                line[column] -= one * product[column] + other * mirror[column]
    diagonal[0] = matrix[0, 0]
    return diagonal, links


@kernel
def eigenvalues(diagonal: FloatArray, links: FloatArray) -> FloatArray:
    """Rising, of a matrix that has no negative ones and a trace of at most 1. All are bisected side by side."""
    width = padded(len(diagonal))
    low, pivots, below = np.zeros(width, np.float32), np.empty(width, np.float32), np.empty(width, np.int32)
    step = np.float32(1)
    for _ in range(BISECTIONS):
        step *= HALF
        pivots[:], below[:] = 1, 0
        for row in range(len(diagonal)):
            middle, square = diagonal[row], links[row] * links[row]
            for lane in range(width):
                pivot = middle - (low[lane] + step) - square / pivots[lane]
                pivot = -TINY if abs(pivot) < TINY else pivot
                pivots[lane] = pivot
                below[lane] += np.int32(pivot < 0)
        for lane in range(width):
            low[lane] += step if below[lane] <= lane else ZERO
    return low[: len(diagonal)]


@kernel
def eigenvectors(reflections: FloatArray, diagonal: FloatArray, links: FloatArray, values: FloatArray) -> FloatArray:
    """Orthonormal rows that span the eigenvectors of `values`, which must be the largest, in falling order."""
    size, width = len(diagonal), reflections.shape[1]
    vectors, inverses, work = np.zeros((len(values), width), np.float32), np.empty(size), np.empty(size)
    for index, value in enumerate(values):
        vector, previous = vectors[index], 0.0
        for row in range(size):
            pivot = float(diagonal[row]) - float(value) - float(links[row]) ** 2 * previous
            previous = inverses[row] = 1 / (1e-12 if abs(pivot) < 1e-12 else pivot)
            vector[row] = (row + 1) * (index + 0.618) * 7.31 % 1 - 0.4  # any start that is not special
        for _ in range(3):
            work[0] = vector[0]
            for row in range(1, size):
                work[row] = vector[row] - links[row] * inverses[row - 1] * work[row - 1]
            work[-1] *= inverses[-1]
            for row in range(size - 2, -1, -1):
                work[row] = (work[row] - links[row + 1] * work[row + 1]) * inverses[row]
            vector[:size] = work / np.abs(work).max()
            for earlier in vectors[:index]:
                _subtract(vector, _dot(vector, earlier, width), earlier, width)
            vector /= np.sqrt(_dot(vector, vector, width) + TINY * TINY)
    for last in range(1, size):
        for vector in vectors:
            _subtract(vector, _dot(vector, reflections[last], padded(last)), reflections[last], padded(last))
    return vectors


@inline_kernel
def _dot(one: FloatArray, other: FloatArray, width: int) -> np.float32:
    total = ZERO
    for column in range(width):
        total += one[column] * other[column]
    return total


@inline_kernel
def _subtract(target: FloatArray, factor: np.float32, source: FloatArray, width: int) -> None:
    for column in range(width):
        target[column] -= factor * source[column]

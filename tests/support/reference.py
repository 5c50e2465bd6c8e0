"""Field arithmetic from logarithms in numpy. It shares no method or table with the kernel."""

from functools import cache

import numpy as np

POLYNOMIALS = {256: 0x11D, 65536: 0x1100B}


@cache
def _tables(order):
    powers = [1]
    for _ in range(order - 2):
        doubled = powers[-1] << 1
        powers.append(doubled ^ POLYNOMIALS[order] if doubled & order else doubled)
    logs = np.zeros(order, int)
    logs[powers] = range(order - 1)
    return np.array(powers), logs


def times(field, a, b):
    powers, logs = _tables(field.order)
    product = powers[(logs[a] + logs[b]) % (field.order - 1)]
    return np.where((np.asarray(a) == 0) | (np.asarray(b) == 0), 0, product).astype(field.dtype)


def matmul(field, a, rows):
    product = np.zeros((len(a), rows.shape[1]), field.dtype)
    for column, row in zip(a.T, rows, strict=True):
        product ^= times(field, column[:, None], row[None, :])
    return product


def reduced(field, matrix):
    """The reduced row echelon form, which is unique, and its pivots."""
    powers, logs = _tables(field.order)
    matrix, pivots = matrix.copy(), []
    for column in range(matrix.shape[1]):
        top = len(pivots)
        if len(below := np.flatnonzero(matrix[top:, column])):
            matrix[[top, top + below[0]]] = matrix[[top + below[0], top]]
            row = times(field, matrix[top], powers[-logs[matrix[top, column]]])
            matrix ^= times(field, matrix[:, column, None], row[None, :])
            matrix[top] = row
            pivots.append(column)
    return matrix, pivots

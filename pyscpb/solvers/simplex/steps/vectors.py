"""Sparse vectors and triangular solves.

A vector's nonzeros are marked in a set of bits. A solve walks the marks in order, so its time
follows the nonzeros that it meets and not the number of rows.
"""

from __future__ import annotations

from pyscpb.core.arrays import Array
from pyscpb.solvers.compiled.compiler import compiled, leading_zeros, trailing_zeros
from pyscpb.solvers.simplex.records import Bits, Sparse, Triangle, Vector

NEGLIGIBLE = 1e-14  # what cancellation leaves of numbers near 1; dropping it keeps vectors sparse


@compiled
def words_for(length: int) -> int:
    """Return the number of 64-bit words that hold so many bits."""
    return (length + 63) >> 6


@compiled
def mark(bits: Bits, member: int) -> None:
    """Add a member to a set of bits."""
    bits[member >> 6] |= 1 << (member & 63)


@compiled
def copy(source: Array, target: Array, length: int) -> None:
    for k in range(length):
        target[k] = source[k]


@compiled
def transpose(source: Sparse, target: Sparse, source_lines: int, target_lines: int) -> None:
    """Write the transpose of `source` to `target`, by a counting sort."""
    start, at, value = source
    ends = target.start
    for line in range(target_lines + 1):
        ends[line] = 0
    for k in range(start[source_lines]):
        ends[at[k]] += 1
    for line in range(target_lines):
        ends[line + 1] += ends[line]
    for line in range(source_lines if start[source_lines] else 0):
        for k in range(start[line], start[line + 1]):
            place = ends[at[k]] = ends[at[k]] - 1
            target.at[place], target.value[place] = line, value[k]


@compiled
def solve_forward(triangle: Triangle, vector: Vector, length: int) -> None:
    """Solve a lower triangular system in place, by forward substitution."""
    start, at, entry = triangle.lines
    value, marks = vector.value, vector.marks
    for word in range(words_for(length)):
        unvisited = triangle.occupied[word]
        while marks[word] & unvisited:
            bit = trailing_zeros(marks[word] & unvisited)
            unvisited ^= 1 << bit
            line = 64 * word + bit
            multiple = value[line]
            if abs(multiple) > NEGLIGIBLE:
                for k in range(start[line], start[line + 1]):
                    target = at[k]
                    value[target] -= multiple * entry[k]
                    mark(marks, target)


@compiled
def solve_backward(triangle: Triangle, vector: Vector, length: int) -> None:
    """Solve an upper triangular system in place, by back substitution."""
    start, at, entry = triangle.lines
    value, marks = vector.value, vector.marks
    for word in range(words_for(length) - 1, -1, -1):
        unvisited = triangle.occupied[word]
        while marks[word] & unvisited:
            bit = 63 - leading_zeros(marks[word] & unvisited)
            unvisited ^= 1 << bit
            line = 64 * word + bit
            multiple = value[line]
            if abs(multiple) > NEGLIGIBLE:
                for k in range(start[line], start[line + 1]):
                    target = at[k]
                    value[target] -= multiple * entry[k]
                    mark(marks, target)


@compiled
def list_nonzeros(vector: Vector, length: int) -> int:
    """Turn the marks into the list `vector.nonzeros`, and return its length."""
    value, marks, nonzeros = vector
    count = 0
    for word in range(words_for(length)):
        pending = marks[word]
        marks[word] = 0
        while pending:
            bit = trailing_zeros(pending)
            pending ^= 1 << bit
            position = 64 * word + bit
            kept = abs(value[position]) > NEGLIGIBLE
            value[position] = value[position] if kept else 0.0
            nonzeros[count] = position
            count += kept
    return count


@compiled
def clear(vector: Vector, count: int) -> None:
    """Zero a vector whose `count` nonzeros are listed."""
    for k in range(count):
        vector.value[vector.nonzeros[k]] = 0.0

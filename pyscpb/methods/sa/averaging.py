"""The mean of a run's points, in memory that does not grow with the run."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from pyscpb.common.arrays import Array

# Sums kept for a run whose end is not known: 16 MB of them, within these limits on their number.
# The fewest still place the start of the last half within about 3% of the run's length.
_KEPT_NUMBERS = 2**21
_FEWEST_BLOCKS, _MOST_BLOCKS = 16, 4096


class _Block(NamedTuple):
    skipped: int  # points that came before this block
    points: int
    total: Array


class Average:
    """The mean of all L points added, or of the last half: numbers ⌊L/2⌋ + 1 to L.

    The last half is exact at L = `planned`, and at every L while its points fit in memory.
    Past that, neighbours are summed in blocks and it starts at the nearest edge of a block.
    """

    def __init__(self, size: int, planned: int, *, last_half: bool) -> None:
        self._last_half = last_half
        self._planned_edge = planned // 2
        self._capacity = min(max(_KEPT_NUMBERS // max(size, 1), _FEWEST_BLOCKS), _MOST_BLOCKS)
        self._stride = 1
        self._blocks: deque[_Block] = deque()

    @property
    def added(self) -> int:
        return self._blocks[-1].skipped + self._blocks[-1].points if self._blocks else 0

    @property
    def skipped(self) -> int:
        """How many of the first points the mean leaves out."""
        return self._blocks[0].skipped if self._blocks else 0

    def add(self, point: Array) -> None:
        # Blocks are never edited, so that the mean is a true one after Ctrl-C at any moment.
        blocks, half = self._blocks, (self.added + 1) // 2
        self._append(blocks, _Block(self.added, 1, point))
        while len(blocks) > 1 and blocks[1].skipped - half <= half - blocks[0].skipped:
            blocks.popleft()
        if len(blocks) > self._capacity:
            self._stride *= 2
            merged: deque[_Block] = deque()
            for block in blocks:
                self._append(merged, block)
            self._blocks = merged

    def mean(self) -> Array:
        total = sum((block.total for block in self._blocks), start=0 * self._blocks[0].total)
        return total / (self.added - self.skipped)

    def _append(self, blocks: deque[_Block], block: _Block) -> None:
        at_edge = block.skipped % self._stride == 0 or block.skipped == self._planned_edge
        if not blocks or (self._last_half and at_edge):
            blocks.append(block)
        else:
            last = blocks[-1]
            blocks[-1] = _Block(last.skipped, last.points + block.points, last.total + block.total)

"""The pattern of the factor. Row i has the paths from its entries up the elimination tree to i.

See Liu (1990). The border is never eliminated, so a path ends before it.
"""

from __future__ import annotations

from pyscpb.solvers.compiled.compiler import compiled
from pyscpb.solvers.interior.records import Pattern


@compiled
def count_fill(pattern: Pattern) -> int:
    """Build the tree, and leave each line's length in the `start` of the next. 0 if too many."""
    parent, last_seen, total = pattern.parent, pattern.last_seen, 0
    for row in range(pattern.size):
        parent[row], last_seen[row] = pattern.size, row
        for entry in range(pattern.rows.start[row], pattern.rows.start[row + 1]):
            node = pattern.rows.at[entry]
            while node < pattern.own and last_seen[node] != row:
                last_seen[node] = row
                parent[node] = min(parent[node], row)
                pattern.factor_columns.start[node + 1] += 1
                pattern.factor_rows.start[row + 1] += row < pattern.own
                node, total = parent[node], total + 1
        if total > pattern.most_fill:
            return 0
    return 1


@compiled
def list_fill(pattern: Pattern) -> None:
    """List the entries by column and by row, once the lines' starts are known."""
    last_seen, free, listed = pattern.last_seen, pattern.first_in_border, 0
    columns = pattern.factor_columns
    for row in range(pattern.size):
        last_seen[row], free[row] = row, columns.start[row]
        for entry in range(pattern.rows.start[row], pattern.rows.start[row + 1]):
            node = pattern.rows.at[entry]
            while node < pattern.own and last_seen[node] != row:
                last_seen[node], columns.at[free[node]] = row, row
                if row < pattern.own:
                    pattern.factor_rows.at[listed], pattern.factor_entry[listed] = node, free[node]
                    listed += 1
                free[node] += 1
                node = pattern.parent[node]
    for node in range(pattern.own):
        while free[node] > columns.start[node] and columns.at[free[node] - 1] >= pattern.own:
            free[node] -= 1

"""The compiled walk from the roots of trees to their leaves."""

from __future__ import annotations

from typing import Any

from ..compiling import compiled


@compiled
def descend(x: Any, routes: Any, values: Any, nodes: Any, sums: Any) -> None:
    """Rows go down each tree as many abreast as there are `nodes`, so that none waits for another's step."""
    columns, thresholds, children, count = routes
    for start in range(0, len(x), len(nodes)):
        rows = min(len(nodes), len(x) - start)
        for root in range(count):
            nodes.fill(root)
            moved = True
            while moved:
                moved = False
                for i in range(rows):
                    node = nodes[i]
                    nodes[i] = children[node] + (x[start + i, columns[node]] > thresholds[node])
                    moved |= nodes[i] != node
            for i in range(rows):
                sums[start + i] += values[nodes[i]]

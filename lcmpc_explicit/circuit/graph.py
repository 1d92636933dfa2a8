"""Questions about a circuit that only its connections decide."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any

Edge = Sequence[str]  # the nodes that a part joins


def reach(start: Iterable[str], edges: Iterable[Edge], barrier: Collection[str] = ()) -> set[str]:
    """These nodes and all that the edges lead to, without entering the ``barrier``."""
    neighbours = defaultdict[str, list[str]](list)
    for edge in edges:
        for node in edge:
            neighbours[node] += edge
    found: set[str] = set()
    waiting = list(start)
    while waiting:
        if (node := waiting.pop()) not in found and node not in barrier:
            found.add(node)
            waiting += neighbours[node]
    return found


def contraction(groups: Iterable[Iterable[Hashable]]) -> Callable[[Any], Any]:
    """A function that gives the same value for any two items that these groups join."""
    from scipy.cluster.hierarchy import DisjointSet

    joined = DisjointSet()
    for group in map(list, groups):
        for item in group:
            joined.add(item)
            joined.merge(group[0], item)
    roots = {item: joined[item] for item in joined}
    return lambda item: roots.get(item, item)


def blocks(edges: Sequence[Edge]) -> list[int]:
    """A label for each edge of two ends. Two edges have the same label if one loop has both.

    No current that flows in one such block has any effect on another. The blocks are found by
    joining the edges of each loop that an edge closes in a spanning forest.
    """
    touching = defaultdict[str, list[int]](list)
    for k, edge in enumerate(edges):
        for node in edge:
            touching[node].append(k)
    paths: dict[str, frozenset[int]] = {}  # the forest's edges from each node to its root
    for root in touching:
        waiting = [] if root in paths else [root]
        paths.setdefault(root, frozenset())
        for node in waiting:
            for k in touching[node]:
                if (other := edges[k][edges[k][0] == node]) not in paths:
                    paths[other] = paths[node] | {k}
                    waiting.append(other)
    label = contraction(paths[a] ^ paths[b] | {k} for k, (a, b) in enumerate(edges))
    return [label(k) for k in range(len(edges))]


def mutual_reach(arcs: Sequence[Edge]) -> Callable[[str], Any]:
    """A function that gives the same value for two nodes if the arcs lead both ways."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    index = {node: k for k, node in enumerate(dict.fromkeys(node for arc in arcs for node in arc))}
    places = [[index[arc[end]] for arc in arcs] for end in (0, 1)]
    matrix = coo_array(([1] * len(arcs), places), (len(index),) * 2)
    labels = connected_components(matrix, connection="strong")[1]
    return lambda node: labels[index[node]] if node in index else node

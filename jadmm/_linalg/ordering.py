"""An order of elimination for a sparse symmetric matrix, as a shallow tree of fronts.

A *front* eliminates its *pivots* together, which fills in a dense matrix on its *boundary*: the
later variables that they touch. Each round of the ordering takes many variables of low degree, no
two of which are neighbours, so the tree has a few levels even for a chain. It runs on the host.

References:
    Liu, "Modification of the minimum-degree algorithm by multiple elimination", ACM Trans. Math.
    Softw. 11(2), 1985.
    Ashcraft and Grimes, "The influence of relaxed supernode partitions on the multifrontal method",
    ACM Trans. Math. Softw. 15(4), 1989, for merging fronts.
    Luby, "A simple parallel algorithm for the maximal independent set problem", SIAM J. Comput.
    15(4), 1986.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

# All were chosen on the networks benchmark.
_QUANTILE, _SLACK = 0.25, 1.5  # a round takes degrees up to the second times that quantile
_DENSE = 0.5  # the rest is one front, once those are this share of its size
_FEW_PIVOTS = 12  # a child and its parent that have no more are merged
_NESTED = 0.6  # and so are they if the child's boundary is this share of the parent's front,
# and is larger than their pivots together.
MOST_PAIRS = 2**26  # in all boundaries, whose places then take a gigabyte to find


class Tree(NamedTuple):
    """Children come before their parents, and the root is last."""

    fronts: np.ndarray  # of each variable
    boundaries: sparse.csr_array  # by (front, variable)
    parents: np.ndarray  # of each front; the root is its own

    @property
    def pivots(self) -> np.ndarray:
        """The number of each front's."""
        return np.bincount(self.fronts, minlength=len(self.parents))

    @property
    def widths(self) -> np.ndarray:
        """Those of the boundaries."""
        return np.diff(self.boundaries.indptr)


def elimination_tree(graph: sparse.csr_array) -> Tree | None:
    """For a boolean matrix with a full diagonal. None if the factor would be too large."""
    size, rng = graph.shape[0], np.random.default_rng(0)
    fronts, boundaries, count, pairs = np.empty(size, int), [], 0, 0.0
    left = nodes = np.arange(size)  # the variables not yet eliminated, and their rows of the graph
    while len(left) > _FEW_PIVOTS:
        # Variables with the same neighbours become one node.
        keys = graph @ rng.integers(2**63, size=graph.shape[0], dtype=np.uint64)
        _, firsts, merged = np.unique(keys, return_index=True, return_inverse=True)
        graph, nodes = graph[firsts][:, firsts], merged[nodes]
        weights = np.bincount(nodes)
        degrees = graph @ weights - weights
        limit = _SLACK * np.quantile(degrees, _QUANTILE)
        if limit >= _DENSE * len(left) or len(weights) == 1:
            break
        chosen = _independent(graph, degrees + rng.random(len(degrees)), degrees <= limit)
        if (pairs := pairs + np.sum(degrees[chosen] ** 2) / 2) > MOST_PAIRS:
            return None
        done, touched = chosen[nodes], graph[chosen][:, ~chosen]
        fronts[left[done]] = count + np.cumsum(chosen)[nodes[done]] - 1
        left, nodes = left[~done], np.cumsum(~chosen)[nodes[~done]] - 1
        members = np.ones(len(left), bool), (nodes, left)
        boundaries.append(touched @ sparse.csr_array(members, (touched.shape[1], size)))
        graph, count = graph[~chosen][:, ~chosen] + touched.T @ touched, count + chosen.sum()
    fronts[left] = count
    return _merged(fronts, sparse.vstack([*boundaries, sparse.csr_array((1, size), dtype=bool)]))


def _independent(graph: sparse.csr_array, ranks: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """As many allowed nodes as can be had with no two adjacent, the lowest ranks first."""
    chosen = np.zeros_like(allowed)
    while allowed.any():
        rivals = np.where(allowed, ranks, np.inf)[graph.indices]
        chosen |= allowed & (ranks == np.minimum.reduceat(rivals, graph.indptr[:-1]))
        allowed = allowed & ~(graph @ chosen)
    return chosen


def _merged(fronts: np.ndarray, boundaries: sparse.csr_array) -> Tree:
    """With children merged into their parents, the tallest first, where that fills in little."""
    count, widths = boundaries.shape[0], np.diff(boundaries.indptr)
    parents = np.full(count, count - 1)
    firsts = boundaries.indptr[:-1][widths > 0]
    parents[widths > 0] = np.minimum.reduceat(fronts[boundaries.indices], firsts)
    pivots, borders = np.bincount(fronts, minlength=count).tolist(), widths.tolist()
    children: list[list[int]] = [[] for _ in range(count)]
    heights, hosts = [0] * count, np.arange(count)
    for front, parent in enumerate(parents.tolist()):
        for child in sorted(children[front], key=heights.__getitem__, reverse=True):
            both, size = pivots[child] + pivots[front], pivots[front] + borders[front]
            merges = both <= _FEW_PIVOTS or borders[child] >= max(_NESTED * size, both)
            if merges:
                pivots[front], hosts[child] = pivots[front] + pivots[child], front
            heights[front] = max(heights[front], heights[child] + (not merges))
        children[parent].append(front)
    while np.any(hosts != hosts[hosts]):
        hosts = hosts[hosts]
    kept = hosts == np.arange(count)
    numbers = np.cumsum(kept)[hosts] - 1
    return Tree(numbers[fronts], boundaries[kept], numbers[parents[kept]])

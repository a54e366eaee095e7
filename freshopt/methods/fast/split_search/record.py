"""Every node of a search, from which the tree that proves its bound is written out."""

from typing import Any

import numpy as np

from freshopt.core.validate import Floats, Ints

#: A record of more nodes than this is given up: it would be some hundred megabytes, and the
#: checker refuses it.
MOST_NODES = 2**23


class Record:
    """The nodes by index. The root is node 0, and a node's two children are next to each other.

    ``leaf`` and ``branch`` are a node's entry in the saved tree if it ends there, and if not.
    A node that holds no split keeps its infinite bound.
    """

    def __init__(self, price_count: int) -> None:
        whole = [(name, np.int32) for name in ("leaf", "child")]
        fields = [("bound", float), ("cut", float), ("prices", float, (price_count,))]
        self._nodes = np.zeros(1024, [*whole, ("branch", np.int64), *fields])
        self.size = 1

    @property
    def complete(self) -> bool:
        """Whether it still has every node."""
        return self.size <= MOST_NODES

    def bounded(self, index: Ints, bound: Floats, leaf: Ints, prices: Floats) -> None:
        """Note some nodes' own bounds, and what gave them."""
        if self.complete:
            nodes = self._nodes
            nodes["bound"][index], nodes["leaf"][index] = bound, leaf
            nodes["prices"][index] = prices

    def divided(self, index: Ints, branch: Ints, cut: Floats) -> Ints:
        """Note how some nodes were divided, with NaN for no cut; the indexes of their children."""
        children = np.arange(self.size, self.size + 2 * len(index))
        self.size += len(children)
        if self.complete:
            if self.size > len(self._nodes):
                self._nodes = np.append(self._nodes, np.zeros(self.size, self._nodes.dtype))
            nodes = self._nodes
            nodes["branch"][index], nodes["cut"][index] = branch, cut
            nodes["child"][index], nodes["bound"][children] = children[::2], np.inf
        return children

    def tree(self, bound: float) -> dict[str, Any]:
        """The smallest tree whose leaves all reach ``bound``, level by level."""
        levels, index = [], np.zeros(1, int)
        while len(index):
            levels.append(level := self._nodes[index])
            index = (level["child"][level["bound"] < bound, None] + np.arange(2)).ravel()
        nodes = np.concatenate(levels)
        ends = nodes["bound"] >= bound
        cuts, prices = nodes["cut"][~ends], nodes["prices"][ends]
        tree = {
            "nodes": np.where(ends, nodes["leaf"], nodes["branch"]).tolist(),
            "cuts": cuts[~np.isnan(cuts)].tolist(),
        }
        if prices.size:
            tree["prices"] = [each if any(each) else [] for each in prices.tolist()]
        return tree

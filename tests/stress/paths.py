"""The paths that only large problems take, and the thresholds that send small ones down them."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

PATHS = {
    # The method prices
    "compiled search": {
        "freshopt.methods.fast.prices._QUICK_CELLS": 0,
        "freshopt.methods.fast.prices._ALWAYS_LISTED": 0,
    },
    "never listed": {"freshopt.methods.fast.prices._MOST_CELLS": 0},
    "multipliers alone": {"freshopt.methods.fast.prices._MOST_CACHES_FOR_COLUMNS": 0},
    "sampled prices": {"freshopt.methods.fast.prices.multipliers._SAMPLE": 3},
    "few nodes": {
        "freshopt.methods.fast.prices.searching._NODES": 1,
        "freshopt.methods.fast.prices.searching._MORE": 2,
    },
    "small blocks": {
        "freshopt.methods.fast.prices.listing._BLOCK_CELLS": 1,
        "freshopt.methods.fast.prices.listing._BLOCKS": 2,
        "freshopt.methods.fast.prices.listing._KEPT_CELLS": 0,
        "freshopt.methods.fast.prices.searching._FEWEST_CELLS": 8,
        "freshopt.methods.fast.prices.searching._MOST_CELLS": 8,
        "freshopt.methods.fast.subset_sums._BLOCK_CELLS": 32,
        "freshopt.core.minimiser._BLOCK": 2,
    },
    "coarse master": {
        "freshopt.methods.fast.prices.column_generation._CUTS": 1,
        "freshopt.methods.fast.prices.column_generation._QUOTA_CUTS": 1,
        "freshopt.methods.fast.prices.column_generation._MOST_COLUMNS": 2,
    },
    "cores of options": {
        "freshopt.methods.fast.prices._OPTIONS": (1, 4, 16, 204_800),
        "freshopt.methods.fast.prices._OPTIONS_A_SECOND": 1,
        "freshopt.methods.fast.prices._FEW_OPTIONS": 0,
        "freshopt.methods.fast.prices._MOST_REFILLED": 0,
    },
    "quotas apart": {
        "freshopt.methods.fast.prices._FEW_QUOTAS": 0,
        "freshopt.methods.fast.prices.quotas._NEAR_TIES": 2,
    },
    "quotas alone": {
        "freshopt.methods.fast.prices._FEW_QUOTAS": 0,
        "freshopt.methods.fast.prices.MOST_QUOTAS": 0,
        "freshopt.methods.fast.prices.quotas._MOST_STATES": 4,
    },
    "no tree": {"freshopt.methods.fast.prices.branching._MOST_OPTIONS": 0},
    "short table of sums": {"freshopt.methods.fast.subset_sums._TABLE_SIZE": 4},
    # The split search
    "aggregation": {
        "freshopt.methods.fast.split_search.limited._FIRST_AGGREGATES": 4,
        "freshopt.methods.fast.split_search.pooled._MOST_AGGREGATES": 4,
        "freshopt.methods.fast.split_search.ranking._SAMPLE": 4,
        "freshopt.methods.fast.split_search.lagrangian_tree._AFFORDABLE_CELLS": 64,
    },
    "shares before copies": {"freshopt.methods.fast.split_search.limited._TINY_COPIES": 0},
    "too many caches to branch": {
        "freshopt.methods.fast.split_search.limited._MOST_BRANCHED": 1,
        "freshopt.methods.fast.split_search.limited._MOST_TRIED": 1,
        "freshopt.methods.fast.split_search.limited._MOST_SEARCHED": 1,
        "freshopt.methods.fast.split_search.unlimited._MOST_SEARCHED": 1,
        "freshopt.methods.fast.split_search.unlimited._MOST_BRANCHED": 1,
    },
    "quick trees": {
        "freshopt.methods.fast.split_search.limited._TINY_COPIES": 0,
        "freshopt.methods.fast.split_search.limited._ALWAYS_PROVEN": 0,
        "freshopt.methods.fast.split_search.counting_tree._NO_TAIL": 0,
        "freshopt.methods.fast.split_search.counting_tree._FIRST_DENSITY": 0.5,
    },
    "no corner bound": {"freshopt.methods.fast.split_search.ranked_tree.MOST_CORNERED": 0},
    "full tree": {"freshopt.methods.fast.split_search.tree._MOST_BYTES": 2000},
    # The explicit models
    "outer approximation": {"freshopt.formulations.choose._MOST_LISTED": 0},
    "few first lines": {"freshopt.formulations.outer_approximation._FIRST_LINES": 0},
    "many additions": {"freshopt.own_models.lowering._MOST_PARTS": 1},
    "items left out": {
        "freshopt.methods.explicit.mip.method.FIRST_EXTRA": 1,
        "freshopt.methods.explicit.mip.method._FEW_ITEMS": 1,
        "freshopt.own_models.formulate.FIRST_EXTRA": 0,
        "freshopt.own_models.formulate._SPARE_ITEMS": 0,
    },
    "cores of variables": {
        "freshopt.solvers.milp.solve._CORES": (1, 4),
        "freshopt.solvers.milp.branch_and_bound._LISTED": 0,
    },
    "second run": {
        "freshopt.solvers.milp.solve._FEW_NODES": 0,
        "freshopt.solvers.milp.branch_and_bound._LISTED": 0,
    },
    "blocks of cones": {"freshopt.methods.explicit.convex.decomposition._BLOCK": {"CLARABEL": 2}},
    "dense moves": {"freshopt.solvers.conic.safe_bound._DENSE": 1},
    "solver's tree": {"freshopt.methods.explicit.convex.whole_model._OWN_NODES": 0},
    "prices alone": {"freshopt.methods.explicit.convex.decomposition._MOST_COUPLED": 0},
    "checker sorts": {"freshopt.checker.certificate.MOST_LISTED": 0},
}

#: On these paths a method gives up the steps that would close every gap.
MAY_STAY_OPEN = {"never listed", "multipliers alone", "few nodes", "no tree", "quotas alone"}


@contextmanager
def forced(paths):
    """Lower the thresholds of some paths. One that no longer exists raises an error."""
    with ExitStack() as stack:
        for path in paths:
            for name, value in PATHS[path].items():
                stack.enter_context(patch(name, value))
        yield

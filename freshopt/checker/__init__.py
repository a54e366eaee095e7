"""The checker: it replays the proof behind a solution, and trusts nothing that made it.

It calls no solver and shares no code with the methods. Every rounding is taken against the claim,
so a bound that it reports is true of the exact problem. Read it in this order:

    claims        which claims a solution makes, and the verdict on each
    arithmetic    how rounding, underflow and overflow are allowed for
    costs         what an item costs in a set of caches, and how often it fetches
    timers        the same, where copies expire
    statement     the problem's limits and rules, read afresh from what the user stated
    policy        a policy's cost, and whether it keeps the limits
    prices        Lagrangian relaxation, on which every lower bound here rests

There is then one file for each kind of proof of a lower bound:

    certificate   one set of prices; ``branching`` serves it where there are many unequal caches
    copies_tree   a tree over the copies, where the split is fixed
    quotas        many small quotas, each kept exactly, and prices on the other rows
    split_tree    a tree over the splits, where the split is chosen; ``boxes`` has their geometry
    counting      that tree's leaves where copies are only counted, for any number of caches
    pooled        a chosen split over too many caches for a tree

``report`` has the types of the results, and ``clock`` the deadline.

Throughout, m is an item's *miss share*: the part of its requests that arrive at caches which do not
hold it. Its hit ratio is 1 − m. x[n,k] is 1 if cache k holds item n, and 0 if not.
"""

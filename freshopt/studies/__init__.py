"""Questions that take many solves, and pictures of the answers.

A *sweep* solves one problem at every *point* of a grid of values. ``grid`` lists the points, and
``study`` makes each one's problem. ``pool`` hands them to ``worker`` processes, here or on a
cluster. ``results`` keeps their rows, and ``sweep`` runs the whole. ``appraisal`` prices anyone's
plan beside the optimum, and ``plots`` draws policies, sweeps and comparisons.

Two studies vary one limit, which ``limit_key`` sets and measures. ``least`` finds its least value
that reaches a target cost, and ``frontier`` chooses the points of a sweep over all its values.
"""

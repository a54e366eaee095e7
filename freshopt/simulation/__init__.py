"""Run policies event by event (discrete-event simulation), and compare them.

A simulation is a check on the cost formulae, so the two sides are kept apart.

The side that measures knows no formula for a cost:

- ``system`` is the simulator: routing, copies that age and are refreshed, and what events cost.
  ``kernels`` has its compiled loops.
- ``poisson`` feeds it random events, and makes confidence intervals. ``lru`` does so for caches
  that evict.
- ``trace`` reads a log as events, and ``replay`` feeds those to the simulator.

The side that predicts is for the *rivals*, the policies that people really run:

- ``formulae`` has what an item costs under each, ``room`` what each may store, and ``planning``
  tunes them.

``simulate`` and ``compare`` bring the two sides together. Their results are in ``report`` and
``comparison``.
"""

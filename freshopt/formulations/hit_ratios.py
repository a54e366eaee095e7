"""Relaxation (14) in Pyomo, for export and for users' constraints: choose each item's hit ratio.

    minimise  Σ_n f_n(miss[n])          0 ≤ miss[n] ≤ 1

With any number of caches the relaxation loses nothing, because any hit ratios can be given exactly.
"""

import numpy as np

from freshopt.core.policy import Policy
from freshopt.formulations.base import Formulation, values
from freshopt.formulations.outer_approximation import OuterApproximation
from freshopt.formulations.staircase import staircase

#: Miss shares this close differ only by a solver's rounding, and share a cache.
_TIE = 1e-13


class HitRatios(Formulation):
    """The model has ``miss`` and ``y``, and no caches."""

    def build(self) -> None:
        self.outer = OuterApproximation(self)

    def policy(self) -> Policy:
        miss = self.presolved.spread(values(self.model.miss), 1.0)
        return staircase(np.clip(miss, *self.problem.form.miss_range), tie=_TIE)

"""From some choices to a proven gap. Each step is taken only while the gap is open."""

from collections.abc import Callable
from functools import partial

import numpy as np

from freshopt.methods.fast.prices.branching import branch
from freshopt.methods.fast.prices.column_generation import generate
from freshopt.methods.fast.prices.enumeration import enumerate_placements
from freshopt.methods.fast.prices.fixing import Core
from freshopt.methods.fast.prices.lagrangian import Lagrangian
from freshopt.methods.fast.prices.listing import Listing
from freshopt.methods.fast.prices.moves import Moves
from freshopt.methods.fast.prices.pricing import Choices
from freshopt.methods.fast.prices.refill import refilled

#: Options in the integer program: from the first to the last, four times as many each time.
_OPTIONS = (200, 800, 3200, 12_800, 51_200, 204_800)
#: The solver gets a second for so many options, while they are too few to prove the gap.
_OPTIONS_A_SECOND = 200
#: Up to this many options, the tree is tried before the solver.
_FEW_OPTIONS = 60
#: Up to this many items, one item is enough of a cache that refilling it is worth the time.
_REFILLED = 1000


def close(relaxation: Lagrangian, known: list[Choices]) -> None:
    """Find the best prices; then policies from ever more options, until those can prove the gap."""
    search, listed = relaxation.search, isinstance(relaxation.pricing, Listing)
    base, divided = generate(relaxation, known)
    if not search.infeasible and search.gap > search.target_gap:
        _round_down(relaxation, base, divided)
    for most in _OPTIONS:
        if search.finished:
            return
        core, last = Core(relaxation, base, divided, most), most == _OPTIONS[-1]
        if not (listed and (core.suffices or last)):
            Moves(core).improve(search.remaining if last else most / _OPTIONS_A_SECOND)
        if listed and (core.suffices or last) and not search.finished:
            return _prove(core)


def _round_down(relaxation: Lagrangian, base: Choices, divided: Choices) -> None:
    """Offer the base, where a divided group has only the copies that all its sets have."""
    choices, groups = Choices(base.group, base.held.copy()), relaxation.groups
    np.logical_and.at(choices.held, divided.group, divided.held)
    relaxation.offer(choices)
    if len(groups) == len(groups.members) <= _REFILLED:
        for _ in range(0 if relaxation.search.finished else 3):
            choices = refilled(relaxation.pricing, choices, relaxation.prices)
            relaxation.offer(choices)


def _prove(core: Core) -> None:
    """By a tree, which can be replayed; by a list of placements; and only then by a solver."""
    search, moves = core.relaxation.search, Moves(core)
    steps: list[Callable[[], None]] = [partial(branch, core), partial(enumerate_placements, core)]
    # The solver's best policy spares the tree most of its nodes, unless it has few anyway.
    steps.insert(0 if len(core.owner) > _FEW_OPTIONS else 2, moves.solve)
    for step in (*steps, moves.prove):
        if not search.finished:
            step()

"""Run a policy event by event, and set what it costs beside Lemma 1's prediction."""

from collections.abc import Callable

from freshopt.checks.simulate.estimate import RUNS, measure
from freshopt.checks.simulate.prediction import caveats, predict, rare_cost
from freshopt.checks.simulate.report import Estimate, Simulation
from freshopt.core import validate
from freshopt.core.errors import InputError
from freshopt.core.solution import Solution

DEFAULT_REQUESTS = 4_000_000


def simulate(
    solution: Solution,
    *,
    requests: int | None = None,
    seed: int = 0,
    progress: Callable[[int], None] | None = None,
) -> Simulation:
    """Measure a solution's cost, hit ratio and age on random events."""
    if not isinstance(solution, Solution) or solution.policy is None:
        raise InputError("There is no policy to simulate.")
    problem, policy = solution.problem, solution.policy
    seed = validate.whole("The seed", seed, 2**64 - 1, least=0)
    requests = validate.whole(
        "The number of requests", DEFAULT_REQUESTS if requests is None else requests, 10**12, 2
    )
    predicted = predict(problem, policy)
    notes = list(caveats(solution, predicted))
    measured, duration = measure(problem, policy, requests, seed, progress or (lambda done: None))
    estimates = {name: Estimate(*measured[name], predicted[name]) for name in predicted}
    cost, (_, high) = measured["cost"]
    margin = high - cost
    rare = rare_cost(problem, policy, margin * duration / 4, duration / RUNS)
    if rare > margin / 2:
        notes.append("The run is too short.")
    return Simulation(estimates, requests, duration, seed, tuple(notes))

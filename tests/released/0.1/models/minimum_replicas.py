"""Survive the loss of a cache: an item that is cached at all must be in at least two."""

import pyomo.environ as pyo

import freshopt as fo

REPLICAS = 2

items = fo.Items.zipf(count=200, exponent=1.0, request_rate=5.0, update_rate=1.0)
problem = fo.Problem(items, caches=fo.Caches(split=[0.4, 0.3, 0.2, 0.1]))

model = fo.formulate(problem)
model.replicated = pyo.Constraint(
    model.N, model.K, rule=lambda m, n, k: m.copies[n] >= REPLICAS * m.x[n, k]
)
solution = fo.solve(model)

print(solution)
print(f"\nReplication costs {solution.cost - fo.solve(problem).cost:.4f} per unit time.")

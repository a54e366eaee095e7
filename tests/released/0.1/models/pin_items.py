"""Keep some items in a particular cache, whether or not they are worth caching."""

import pyomo.environ as pyo

import freshopt as fo

items = fo.Items.zipf(count=200, exponent=1.0, request_rate=5.0, update_rate=1.0)
problem = fo.Problem(items, caches=fo.Caches(split=[0.5, 0.3, 0.2], capacity=40))

model = fo.formulate(problem)
model.pinned = pyo.Constraint([197, 198, 199], rule=lambda m, n: m.x[n, 0] == 1)
solution = fo.solve(model)

print(solution)
print(f"\nThe pins cost {solution.cost - fo.solve(problem).cost:.4f} per unit time.")

"""Pay rent for every copy that is stored.

This shows how to add to the objective. For a flat rent, a rule does the same at any scale:
``fo.Rule(charge=0.004)``, or see ``rules.toml``.
"""

import freshopt as fo

RENT = 0.004

items = fo.Items.zipf(count=200, exponent=1.0, request_rate=5.0, update_rate=1.0)
problem = fo.Problem(items, caches=fo.Caches(split=[0.5, 0.3, 0.2]))

model = fo.formulate(problem)
model.objective.expr += RENT * sum(model.copies[n] for n in model.N)
solution = fo.solve(model)

print(solution)
print(f"\nWithout rent, {fo.solve(problem).occupancy} copies would be stored.")

"""How large things may be. Each ceiling is checked before anything is allocated."""

MAX_ITEMS = 100_000_000
MAX_CACHES = 10_000_000
#: Items times caches, wherever each pair has a number of its own: 1.6 GB a table.
MAX_CELLS = 200_000_000
#: The caches of a rule's ``set_charges``, which has a column for each set of them.
MAX_CHARGED_CACHES = 12
#: Rules. Each costs some Python in every step of a solve, however few items it has.
MAX_RULES = 20_000
#: Variables in one explicit model. Pyomo needs about a kilobyte for each.
MAX_MODEL_VARIABLES = 2_500_000
#: Any rate, cost, size or limit, so that products and sums of them stay finite.
MAX_MAGNITUDE = 1e100

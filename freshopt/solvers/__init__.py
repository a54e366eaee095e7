"""The only code that calls a solver: options, scaling, statuses and cut loops."""

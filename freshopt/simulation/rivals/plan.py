"""Each item's TTL, as a table to deploy."""

import numpy as np
import polars as pl

from freshopt.core.problem import Problem
from freshopt.io.atomic import PathLike
from freshopt.io.plans.writer import text_series
from freshopt.io.tables.output import write_table
from freshopt.simulation.rivals.formulae import Formulae
from freshopt.simulation.rivals.rival import Demand, Rival


def write_timers(problem: Problem, rival: Rival, path: PathLike) -> None:
    """Save ``item``, ``ttl``, ``hit_ratio`` and ``mean_age`` for each item that a rival keeps."""
    kept, names = np.flatnonzero(np.asarray(rival.kept)), problem.items.names
    ttl = np.broadcast_to(rival.ttl, len(problem.items))[kept]
    formulae = Formulae(problem.form.paper_cost.ageing)
    served, _ = formulae.service(Rival(rival.name, ttl=ttl), Demand.of(problem).take(kept))
    item = pl.Series(kept + 1) if names is None else text_series([names[n] for n in kept])
    columns = {"ttl": ttl, "hit_ratio": served.hit_ratio, "mean_age": served.mean_age}
    write_table(pl.DataFrame({"item": item.cast(pl.String), **columns}), path)

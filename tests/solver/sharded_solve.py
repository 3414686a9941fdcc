"""Solve the standard problem on several devices: `sharded_solve.py DEVICES [ADDRESS COUNT ID]`."""

import json
import sys

import numpy as np

from experiments.problems import random_problem
from jaxwdar import Options, Params, solve
from jaxwdar.solver.data import choose_form
from jaxwdar.solver.devices import collect, configure, spread
from jaxwdar.solver.implicit import settings

if __name__ == "__main__":
    cluster = (sys.argv[2], *map(int, sys.argv[3:])) if sys.argv[2:] else ()
    if not cluster:
        settings.SMALL_WORK = 0  # so that the ADMM's own answer is seen too
    devices = configure(int(sys.argv[1]), *cluster)
    problem, options = random_problem(), Options(devices=devices)
    found = solve(problem, options=options)
    figures = {"energy": float(found.energy), "capacity": float(found.total_capacity)}
    told = {"devices": devices, "status": found.status, "hours": len(found.policy.q0)}
    figures["output"] = found.state.z.x.p[:, 0, : told["hours"]].sum(0).tolist()
    form, hours = choose_form(problem, Params(), options), np.arange(16).reshape(2, 8)
    told["round trip"] = collect(spread(hours, 1, form), form).ravel().tolist()
    print(json.dumps(figures | told))

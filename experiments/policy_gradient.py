"""The policy's gradient against tight differences: `python -m experiments.policy_gradient`.

Each figure is a sum over the hours and units. The table has its slope in the upper voltage limit,
from a solve at the default tolerance, over its central difference. A star marks a kink: there the
differences to the two sides disagree, and no slope can match both.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp

from experiments.problems import random_problem
from experiments.records import table
from jaxwdar import Options, Params, Problem, solve

STEP = 5e-4  # p.u.
TIGHT = Options(tolerance=0.02)
AGREEMENT = 0.15
SUMS = ("q0", "p_cur0", "alpha_p_g", "alpha_q_g", "alpha_p_d", "alpha_q_d")
SQUARES = ("q0", "p_cur0")


class Slopes(NamedTuple):
    """A figure's gradient, and its differences to each side."""

    gradient: float
    below: float
    above: float

    @property
    def ratio(self) -> float:
        return 2 * self.gradient / (self.below + self.above)

    @property
    def agrees(self) -> bool:
        return abs(self.ratio - 1) <= AGREEMENT

    @property
    def has_kink(self) -> bool:
        return abs(self.above - self.below) > AGREEMENT * abs(self.above + self.below) / 2


def slopes(problem: Problem) -> dict[str, Slopes]:
    def figures(v_max: float, options: Options | None = None) -> dict[str, jax.Array]:
        found = solve(problem, Params(v_max=v_max), options)
        if found.status != "solved":
            raise RuntimeError(f"At v_max = {v_max} the solve is {found.status}.")
        sums = {name: jnp.sum(getattr(found.policy, name)) for name in SUMS}
        return sums | {f"{name}²": jnp.sum(getattr(found.policy, name) ** 2) for name in SQUARES}

    v_max = Params().v_max
    low, middle, high = (figures(v_max + change, TIGHT) for change in (-STEP, 0, STEP))
    gradient = jax.jvp(figures, (v_max,), (1.0,))[1]
    return {
        name: Slopes(
            float(gradient[name]), float(at - low[name]) / STEP, float(high[name] - at) / STEP
        )
        for name, at in middle.items()
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="problem files (default: random ones)")
    parser.add_argument("--seeds", type=int, default=24, help="how many random problems")
    args = parser.parse_args(argv)
    problems = {path.name: Problem.load(path) for path in args.files}
    problems = problems or {f"random {seed}": random_problem(seed) for seed in range(args.seeds)}
    found = {name: slopes(problem) for name, problem in problems.items()}
    rows = [
        {"problem": name} | {key: f"{s.ratio:.2f}{' *' * s.has_kink}" for key, s in row.items()}
        for name, row in found.items()
    ]
    for kink, label in ((False, "with no kink"), (True, "at a kink")):
        total = {"problem": f"within {AGREEMENT:.0%}, {label}"}
        for key in next(iter(found.values())):
            some = [row[key].agrees for row in found.values() if row[key].has_kink == kink]
            total[key] = f"{sum(some)} of {len(some)}"
        rows.append(total)
    print(table("Gradient over central difference", rows))


if __name__ == "__main__":
    main()

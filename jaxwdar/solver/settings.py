"""The user's options, and every tuning constant of the solver.

Penalties are relative: to each unit's size, and to the limits' multipliers in each hour.
That is why one set of constants serves a house and a plant.
"""

import math
from dataclasses import dataclass

import jax

from jaxwdar.errors import InputError


@jax.tree_util.register_static
@dataclass(frozen=True)
class Options:
    """How hard to solve, and where.

    Attributes:
        tolerance: Scales every limit of "solved". 0.1 is ten times tighter.
        max_iterations: The most ADMM iterations in a solve.
        cuts: The size of each hour's pool of scenario cuts. By default it follows the problem.
        devices: The number of JAX devices that share the hours.
        continued: A warm start solves nearly the same problem, so a capacity that stays where it
            was may end the solve sooner.
        least_reactive: Whether to return the optimal policy with the least squares of reactive
            power and curtailment. By default it is returned, except from 100,000 unit-hours up at
            a tolerance of 1 or more.
        draft: Take the hours' risks from the solver, and do not audit them. This is for a series
            of solves whose caller audits the last.
    """

    tolerance: float = 1.0
    max_iterations: int = 100_000
    cuts: int | None = None
    devices: int = 1
    continued: bool = False
    least_reactive: bool | None = None
    draft: bool = False

    def __post_init__(self) -> None:
        if not (math.isfinite(self.tolerance) and self.tolerance > 0):
            raise InputError(f"tolerance is {self.tolerance}: give a positive factor, such as 1.")
        for name in ("max_iterations", "cuts", "devices"):
            value = getattr(self, name)
            if value is None:
                continue
            if not (1 <= value < 2**31 and value == int(value)):
                raise InputError(f"{name} is {value}: give a whole number from 1 up.")
            object.__setattr__(self, name, int(value))


# --- The iteration
ROUND = 50  # steps between the adversary's turns, each followed by a factorisation
CONFIRMING_ROUNDS = 3  # to show that an hour is idle, a problem infeasible or a warm start settled
REFLECTION = 1.9  # 1 is plain ADMM, 2 is Peaceman-Rachford
ANCHOR_WEIGHT = 0.33  # Halpern's 1 / (k + 2), weakened: in full it halves the speed of a drift
RESTART_SHARE = 0.3  # restart when an epoch is this share of the run …
LONGEST_EPOCH = 400  # … or this long,
DRIFT_EPOCH = 100  # … or this long, if it keeps the heading of the last
DRIFT_COSINE = 0.9
PATIENT_FROM = 2500  # iterations, after which the anchor firms and the epochs lengthen
SINGLE_PRECISION_FROM = 0.1  # tolerances below this iterate in 64 bits
WIDEN_FROM = 10_000  # and so does a solve that has taken this many iterations
LEAST_HEADROOM = 0.03  # that a row is taken to have, in judging how large a unit may be
START_ABOVE_PASSIVE = 2.3  # the first capacities, over those that fit at full output

# --- The metric
PENALTY = 30.0  # on the corners of the box, over the unit's size
CAPACITY_WEIGHT = 0.08  # of G against p and q
RISK_STEP = 0.1  # of the budget's s and λ, against the squared norms of their rows
STIFFNESS = (0.3, 10.0)  # the range of a cut's penalty times its squared norm
STIFFENING = 1.5  # its growth in a round that finds the cut active, and its fall in any other
LEAST_SCALE = 1e-2  # stands in for a distance, a width or a spread that vanishes
LEAST_CUT_NORM = 1e-3  # squared, of the strongest rows': scaled to less, λ and s go unstable

# --- Adapting it, at restarts
BALANCE = 1.5  # the distance that the primal should move, over the dual's
ADAPTATION = 0.2
LARGEST_CHANGE = 10.0
PENALTY_RANGE = (8.0, 1e7)
SMALLEST_SIZE = 0.1  # of the unit's share of the capacity, were it split by `size_alone`

# --- Cuts
CUTS_PER_VARIABLE = 0.6  # the size of an hour's pool, at first
RATING_CUTS = 5  # or this many for each unit, if ratings may hem each in
SPARE_CUTS = 12
ROOMY_ELEMENTS = 2**19  # a problem this small gets a pool that no vertex can overfill
WIDTHS = 4  # an hour's QP takes one to four quarters of its pool …
SEVERAL_WIDTHS_FROM = 2**24  # … if hours × cuts² repays compiling each
SLACK_ROOM = 1.15  # the width of an hour's QP, over its active and assured cuts
NEW_CUTS_SHARE = 1 / 4  # of the pool, in a round …
ASSURED_SHARE = 1 / 12  # … and of those that may displace active ones
FIRST_CHOICE = 20.0  # the priority of the tail's cuts, and of those that move one more load
REPEAT_CHOICE = 0.3  # the factor on it for each better cut that says much the same
STALLED = 0.7  # violations that keep this share of their size over `DRIFT_ROUNDS` have stalled
CROWDED_ROUNDS = 5  # a pool that is then full of active cuts for this long is enlarged …
GROWTH = 1.5  # … by this factor …
MOST_CUTS = 4  # … up to this many for each variable of the hour

# --- Stopping, at tolerance 1
ENERGY_GAP = 8e-4  # the dual bound over the audited energy, and the most that violations may gain
REPAIRABLE = 3.0  # times the audit's limit: what the polish is trusted to repair
BUDGET_MARGIN = 0.7  # of the audit's limit
CAPACITY_DRIFT = 6e-4  # over the last …
DRIFT_ROUNDS = 8
RETRY_SHARE = 0.1  # after a failed polish, run at least this share longer …
RETRY_STRICTNESS = 1.5  # … and ask for violations this much smaller
RISK_RANGE = (4.0, 0.1)  # a certificate holds for risk variables up to a·|now| + b
NEGLIGIBLE = 1e-2  # of the problem's scale: a smaller answer is judged as if it were this
HISTORY = 256  # rounds kept; longer runs are thinned …
HISTORY_GROWTH = 1.025  # … geometrically

# --- The polish
REPAIR_MARGIN = 0.9  # of the audit's limit
SECANT_STEPS = 3

# --- Representative hours
COARSE_FROM = 768  # hours: a horizon this long gets a head start, …
COARSE_SHARE = 0.2  # … on this share of them, …
COARSE_ITERATIONS = 350  # … for this long
QUICK_HOURS = 96  # those of a first look
QUICK_EXTREMES = 3  # of each kind of stress
QUICK_LOAD_STRATA = 3
QUICK_LOAD_WEIGHT = 0.3  # against the sun, in standard deviations

# --- The process
HEAVY_UNIT_HOURS = 100_000
MOST_CPUS = 8
CACHE_FROM_SECONDS = 0.2
CHECKPOINT_SECONDS = 30.0

"""Every constant of the derivative, and of the policy with the least reactive power.

Slacks and variables are measured against the units' size, and everything else against an hour's
energy at that size. That is why one set of constants serves a house and a plant.
"""

# --- The central point, where `slack × multiplier = κ`
SMOOTHING = 5e-6  # κ
RISK_EMPHASIS = 0.1  # κ for the signs of an hour's λ and s, against that for its cuts
UNPRICED_EMPHASIS = 0.1  # κ in an hour whose cuts have no multipliers
LEAST_CUT_NORM = 0.01  # of the typical cut's
REACTIVE_COST = 1e-2  # the weight of the sum of squares of reactive power
PRIMAL_REGULARISATION = 1e-3
LOAD_GAIN_REGULARISATION = 30.0
DUAL_REGULARISATION = 1e-9
YEARLY_DUAL_REGULARISATION = 1e-5  # the Schur complement resolves no stiffer row

# --- Newton's method
FIRST_PENALTY = 30.0  # splits κ between each first slack and its multiplier
PROXIMAL_WEIGHT = 1.0
LARGEST_FALL = 0.9  # of a slack or a multiplier, in one step
CENTRED = 0.03  # the mean relative change of slacks and multipliers at which it stops
FULL_STEPS = 25  # in each of two attempts
MOST_STEPS = 150
FARTHEST = 0.01  # the point's energy from the solution's, over that of a year at full output

# --- The linear algebra
PIVOT_FLOOR = 1e-13
REFINEMENTS = 3
LEAST_BLOCK = 16  # hours: each block rewrites the whole Schur complement

# --- The least reactive power, hour by hour, at tolerance 1
ALLOWED_RISK = 0.05  # of the audit's limit: the violation that the cuts add to the ADMM's …
MOST_ALLOWED_RISK = 0.93  # … up to this …
ACCEPTED_RISK = 0.98  # … and the most that an answer may have
CUT_SOFTNESS = 1e-5
RELAXATION = 1e-7  # of the hard constraints, so that an equality has an inside
FIRST_HOURLY_SMOOTHING = 1e-3
HOURLY_SMOOTHING_FALL = 0.3  # in each cut iteration
HOURLY_SMOOTHING = 1e-6
SETTLED = 1e-2  # of the mean capacity
HOURLY_STEPS = 4  # the most Newton steps in a cut iteration
MOST_CUT_ITERATIONS = 30
LARGER_POOL = 1.5  # of cuts, than the ADMM's

"""Every constant of the interior-point steps: for the derivative, and for the unique policy.

Slacks and variables are measured against the units' size, and everything else against an hour's
energy at that size. That is why one set of constants serves a house and a plant.
"""

# --- The central point, where `slack × multiplier = κ`
SMOOTHING = 1e-6  # κ for the derivative …
FINAL_SMOOTHING = 1e-9  # … and for a policy
TIE_BREAK = 3.0  # the weight of the squares of curtailment and reactive power, over √κ
LOCAL_TIE_BREAK = 10.0
LEAST_EPSILON = 1e-5  # a derivative is taken at no smaller ε …
MOST_BETA = 0.999  # … and no larger β
LEAST_CUT_NORM = 0.01  # of the typical cut's
PRIMAL_REGULARISATION = 1e-5
LOAD_GAIN_REGULARISATION = 30.0
DUAL_REGULARISATION = 1e-7
YEARLY_DUAL_REGULARISATION = 1e-5  # the Schur complement resolves no stiffer row

# --- Newton's method
FIRST_PENALTY = 30.0  # splits κ between each first slack and its multiplier
MOST_SMOOTHING = 1e-4
SMOOTHING_FALL = 0.5  # in a step
DAMPING = 1e3  # over κ
PROXIMAL_WEIGHT = 1.0
LARGEST_FALL = 0.9  # of a slack or a multiplier, in one step
CENTRED = 0.03  # the mean relative change of slacks and multipliers at which it stops
PATIENT_STEPS = 40  # over as many more, …
SMOOTHING_RISE = 100.0  # … the κ to end at rises by this factor
EXACT_STEPS = 100
MOST_STEPS = 200
FARTHEST = 0.01  # the point's energy from the solution's, over that of a year at full output
LEAST_PRICE = 1e-3  # that a cut keeps in the ADMM's state
ROOMS = (1, 2, 4)  # factors on the pool of cuts, if the steps fail on a small problem
SMALL_WORK = 5e7  # hours × cuts × variables²: the exact way then takes a few seconds

# --- The linear algebra
PIVOT_FLOOR = 1e-13
REFINEMENTS = 3
LEAST_BLOCK = 16  # hours: each block rewrites the whole Schur complement

# --- The least reactive power, hour by hour, at tolerance 1
ALLOWED_RISK = 0.05  # of the audit's limit: the violation that the cuts add to the ADMM's …
MOST_ALLOWED_RISK = 0.93  # … up to this …
ACCEPTED_RISK = 0.98  # … and the most that an answer may have
HOURLY_PRIMAL_REGULARISATION = 1e-3
HOURLY_DUAL_REGULARISATION = 1e-9
CUT_SOFTNESS = 1e-5
RELAXATION = 1e-7  # of the hard constraints, so that an equality has an inside
FIRST_HOURLY_SMOOTHING = 1e-3
HOURLY_SMOOTHING_FALL = 0.3  # in each cut iteration
HOURLY_SMOOTHING = 1e-6
SETTLED = 1e-2  # of the mean capacity
HOURLY_STEPS = 4  # the most Newton steps in a cut iteration
MOST_CUT_ITERATIONS = 30
LARGER_POOL = 1.5  # of cuts, than the ADMM's

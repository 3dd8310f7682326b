"""The allowances for rounding, and the other numbers that several algorithms share."""

# Counts of machine epsilons, each as a share of the terms involved.
# A value that one or two operations gave. An error or a move of this size is none.
FEW_ROUNDINGS = 4
# A sum of terms, whose errors mostly cancel.
ROUNDINGS = 16
# A chain of such sums: a backward pass, a rollout, or rows times their prices.
CHAINED_ROUNDINGS = 64
# Code of which nothing is known, on a device that may add in any order.
UNKNOWN_ROUNDINGS = 256

# The relative residual that rounding leaves to a well-conditioned problem in float64.
ROUNDING_RESIDUAL = 1e-14
# The share of its terms to which a solver can be expected to balance a slope or a row.
ATTAINABLE = 1e-12
# The same for an inner solve at a precision of eps, as a power of eps.
ATTAINABLE_POWER = 0.7
# The relative residual to which a linear system is solved for an interior step, which need not be exact.
STEP_RESIDUAL = 1e-7
# After a Newton step of this relative size, the next would be rounding.
LAST_STEP = 1e-8
# So would that after a step of this size, in a variable that should be 0.
SHORTEST_STEP = 1e-20
# The share of a step that is kept where it ends outside a function's domain, as on the pole of a logarithm.
RETREAT = 0.9
# A solution at the origin has no size, so this share of the start's stands in.
ORIGIN_SIZE = 1e-6
# Two profiles that differ by less than this share of their size are the same equilibrium.
SAME_PROFILE = 1e-4

# The share of the way to the centre that takes a profile off a bound where a game or a step is undefined.
INWARD = 0.01
# The share of the promised progress that a step must bring (Armijo 1966).
ARMIJO = 1e-4
# Complementarity stays above this share of the residual, which keeps interior iterates off the boundary.
CENTRALITY_FLOOR = 0.01

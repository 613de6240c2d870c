"""Sizes past which a model is refused, before the memory for it is taken."""

# In all decision rules of a model together.
MOST_RULE_COEFFICIENTS = 200_000

# The dense derivatives of the states, and of the rows that read them, at one point.
MOST_SENSITIVITIES = 200_000_000

# The same at all worst cases of one set together. The iteration keeps two such lists at a time.
MOST_CASE_SENSITIVITIES = 300_000_000

# The coordinates of all worst cases on one set. The iteration keeps a few dozen such arrays.
MOST_CASE_NUMBERS = 20_000_000

# The terms of the overestimators on one set. Each row's has one for every coordinate of the set.
MOST_OVERESTIMATOR_TERMS = 1_000_000

# The second derivatives of one term, such as a nonlinear function of a long sum.
MOST_TERM_CURVATURES = 25_000_000

# BFGS keeps a dense Hessian.
MOST_BFGS_DECISIONS = 5_000

# The counterpart's test for convexity takes the eigenvalues of a dense matrix.
MOST_DENSE_VARIABLES = 5_000

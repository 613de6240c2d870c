"""Sizes past which a model is refused, before the memory for it is taken."""

# In all decision rules of a model together.
MOST_RULE_COEFFICIENTS = 200_000

# The iteration keeps dense matrices over the decisions and one set's coordinates, and the
# sensitivities of all states to them. The counterpart of an affine model has neither limit.
MOST_DENSE_VARIABLES = 5_000
MOST_SENSITIVITIES = 200_000_000

"""`optimality="global"`: a global solver's bound from below, and robust designs from above."""

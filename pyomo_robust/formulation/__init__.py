"""A marked Pyomo model, read as one robust problem."""

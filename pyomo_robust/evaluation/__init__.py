"""Pyomo expressions as batched functions, with states and derivatives."""

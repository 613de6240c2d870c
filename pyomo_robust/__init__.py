"""Nonlinear robust optimisation for Pyomo."""

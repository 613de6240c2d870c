"""Convex solvers behind Pyomo's solver interface."""

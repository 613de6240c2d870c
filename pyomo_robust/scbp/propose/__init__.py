"""Propose a step: the min-max subproblem, and the merit function that values it."""

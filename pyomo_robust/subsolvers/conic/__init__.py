"""One form for convex quadratic and conic programs, and its ways to Pyomo and to Clarabel.

`program` holds the arrays, and `model` shows them as a Pyomo model. `writer` makes expressions of
the arrays, and `reader` does the reverse. `cones`, `interior` and `polish` solve a program.
"""

"""Thirty semi-infinite problems from the literature, as Pyomo models.

```python
problem = PROBLEMS["watson_3"]
m = problem.build()
pyo.SolverFactory("scbp").solve(m)  # m.objective is now problem.optimum
```
"""

from pyomo_robust.examples.sip import classic, design, minmax
from pyomo_robust.examples.sip.problem import Ball, Box, Problem

PROBLEMS: dict[str, Problem] = {
    problem.name: problem for module in (classic, minmax, design) for problem in module.PROBLEMS
}

__all__ = ["PROBLEMS", "Ball", "Box", "Problem"]

"""One Pyomo transformation a file. Importing this package registers them all."""

from pyomo_robust.transforms import annotate, overestimate

__all__ = ["annotate", "overestimate"]

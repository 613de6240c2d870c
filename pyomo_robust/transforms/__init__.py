"""One Pyomo transformation a file. Importing this package registers them all."""

from pyomo_robust.transforms import annotate, counterpart, kkt, linearize, nominal, overestimate
from pyomo_robust.transforms.overestimate import isolated

__all__ = ["annotate", "counterpart", "isolated", "kkt", "linearize", "nominal", "overestimate"]

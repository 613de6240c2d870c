"""States that are affine in the parameters, and the derivatives of the others on a cell."""

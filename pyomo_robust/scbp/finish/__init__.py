"""Judge a point at which the iteration has stopped."""

"""Branch and bound on cells, with intervals that carry two derivatives."""

"""Read what a user gives a set: its parameters, and numbers with labels and units."""

"""A claim's programs as functions of the few values that move, with the constants folded."""

"""The lower level: worst cases at fixed decisions, and how to find them."""

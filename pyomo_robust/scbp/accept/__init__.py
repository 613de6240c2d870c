"""Accept a step or shorten it, and tell when the iteration has stopped."""

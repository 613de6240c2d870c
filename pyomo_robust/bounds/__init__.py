"""Interval arithmetic, and the cover that proves a result."""

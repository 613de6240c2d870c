"""Intervals, their derivatives, and Taylor models, all rounded outward."""

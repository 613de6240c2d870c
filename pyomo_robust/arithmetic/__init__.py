"""Intervals and their derivatives, rounded outward."""

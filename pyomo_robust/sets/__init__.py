"""Uncertainty sets and their geometry."""

"""Rows that depend on nonlinear states, bounded by Taylor models of those."""

"""Ordinary programs that stand for a robust one: its rows at finitely many points of their sets."""

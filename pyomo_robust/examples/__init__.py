"""Example models that can be imported."""

"""Bounds that follow from the form of a row, with few cells or none."""

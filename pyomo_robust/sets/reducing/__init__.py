"""Turn the constraints of a set into a bounded region with an interior."""

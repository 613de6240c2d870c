"""A formulation in numbers: its rows sorted into families that are evaluated together."""

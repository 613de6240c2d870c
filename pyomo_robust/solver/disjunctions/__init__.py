"""A `Disjunction` as it stands: by a big M where one is valid, and otherwise case by case."""

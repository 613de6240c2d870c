"""Where a run of the iteration begins."""

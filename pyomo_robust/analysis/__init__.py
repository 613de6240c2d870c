"""Looking at a design: analyze, validate, sweep."""

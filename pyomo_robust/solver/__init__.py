"""The plugin: options, the choice of route, results and the log."""

"""One Pyomo transformation a file."""

"""Sequential convex bilevel programming."""

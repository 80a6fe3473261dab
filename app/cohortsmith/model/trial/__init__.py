"""A study of several tables, or of a stacked one: reading them, and joining what is causal."""

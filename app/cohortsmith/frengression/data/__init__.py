"""The training data, and how its values are shown to the networks."""

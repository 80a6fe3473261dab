"""Built-in scenarios with known truth."""

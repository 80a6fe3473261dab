"""A trial's tables as a model holds them: how each is drawn once the causal columns are known."""

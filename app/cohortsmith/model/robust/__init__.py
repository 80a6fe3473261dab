"""A doubly robust estimate of each arm's mean, which shares no learner with the model."""

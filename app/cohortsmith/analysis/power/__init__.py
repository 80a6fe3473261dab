"""The power of randomised trials, simulated from a version."""

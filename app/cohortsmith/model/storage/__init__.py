"""The stored form of a model, and archives."""

"""The HTTP API: one thin module for each resource."""

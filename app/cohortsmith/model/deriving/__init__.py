"""Derived versions: a chosen margin, assignment, dependence or population."""

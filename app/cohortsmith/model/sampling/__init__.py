"""Cohorts: who is in them, how they are treated, and their rows."""

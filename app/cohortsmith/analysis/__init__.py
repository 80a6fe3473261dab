"""Margins and effects of a fitted model."""

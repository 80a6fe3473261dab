"""Joins rules between columns to a study, to the method and to a cohort's rows."""

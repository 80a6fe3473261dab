"""Suggests a study from a table's names, labels, dates and CDISC conventions."""

"""Differential privacy: the accounting, the noise, and a frengression fitted through them.

Real rows are touched only to work out what a `Mechanisms` call is given. All else is
post-processing of what those calls return.
"""

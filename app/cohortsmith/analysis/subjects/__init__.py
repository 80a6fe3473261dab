"""Answers for the people in an upload, by the fitted law given their baseline covariates."""

"""Sampling (sections 2.5 and 5.3): subjects are taken through the steps of each visit."""

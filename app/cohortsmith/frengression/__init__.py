"""The method: tensors in, tensors out. See docs/method.md.

Values are float64 in the data's own units, with levels as numbers and NaN for missing.
Networks work in float32.
"""

"""Columns with no causal role. They are drawn last, given everything else, and feed nothing."""

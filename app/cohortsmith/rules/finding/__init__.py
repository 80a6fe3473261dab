"""Finds the rules that real rows keep. `search.py` is the way in."""

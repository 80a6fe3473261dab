"""Rules between columns: what they say, how they are found in rows, and how draws keep them."""

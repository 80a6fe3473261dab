"""g, the past: (Z, X) = g(ε), as chains of conditionals (sections 2.3 and 5.1)."""

"""f and h, which give an outcome as Y = f(x, h(z, x, ξ)) (section 2.3)."""

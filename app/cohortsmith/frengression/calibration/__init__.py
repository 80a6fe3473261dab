"""Makes a margin hold exactly: h's output is mapped through its own law under do(x), then by f."""

"""Makes a margin hold exactly. The objective's calibration term (section 2.4) only nearly does.

With G the law of h's output under do(x), Y = f(x, Φ⁻¹(G(h(z, x, ξ)))) has exactly f's law.
`ranks.py` gives G, from tables or clones; `targets.py` gives f; and `walk.py` puts them together.
"""

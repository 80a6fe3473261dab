"""Frengression, on tensors. Sections are those of Yang, Tarp, Evans and Shen's paper.

    (Z, X) = g(ε)          the past           2.3    past/
    Y(x) = f(x, η)         the causal margin  2.3    outcome/margin.py
    η = h(z, x, ξ)         the association    2.3    outcome/association.py
    L(f, h)                the objective      2.4    objective.py
    η ~ N(0, 1) in do(x)   the calibration    2.4    objective.py, made exact in calibration/

`model.py` holds the parts, `fit.py` fits them, and `simulation/` samples from them (2.5, 5.3).
Values are float64 in the data's units, with levels as numbers and NaN for missing. Networks work
in float32. docs/method.md says where the method departs from the paper.
"""

"""Networks, splines, regressions and the optimiser. Nothing here knows of a study."""

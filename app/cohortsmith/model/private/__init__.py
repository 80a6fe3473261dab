"""Private models: a study laid out from its declared domain, and rows made to fit that."""

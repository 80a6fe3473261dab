"""Cross-fitting, and the correction that takes the bias of shrinkage out of an effect."""

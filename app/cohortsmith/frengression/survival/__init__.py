"""Times to events (section 5): a hazard for each cause stands in for f and h."""

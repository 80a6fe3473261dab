"""A fitted model in the user's terms: studies, fits, samples and the stored form."""

"""What a user may say: studies, requests and expressions."""

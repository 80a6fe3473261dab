"""The quality report of a version: its figures, and the page that shows them."""

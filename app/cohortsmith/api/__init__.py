"""The HTTP API: `app` assembles `routes` and `middleware`, and the rest is what they share."""

"""Runs the API on a socket, in one process or in several."""

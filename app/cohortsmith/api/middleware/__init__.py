"""What every request passes through before its route. `app` gives the order."""

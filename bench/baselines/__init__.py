"""Other tools, each run in a scratch environment of its own. None is a dependency."""

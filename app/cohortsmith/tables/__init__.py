"""Reading files, column types, evaluating expressions, and writing streams."""

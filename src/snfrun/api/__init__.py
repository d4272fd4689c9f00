"""Running and sampling from a Python program."""

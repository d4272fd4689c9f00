"""Run folders: the only code that knows the layout of their files."""

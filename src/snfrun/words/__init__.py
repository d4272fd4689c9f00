"""How runs and their estimates are named and printed."""

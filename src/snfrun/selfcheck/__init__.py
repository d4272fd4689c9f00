"""`snfrun check`: the built-in components against exact values, on this machine."""

"""`snfrun check`: the built-in components against exact values, on this machine."""

KEYS = ("device", "backend", "dtype", "threads", "seed")  # of the config, that it takes

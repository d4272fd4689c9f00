"""The machine and its processes: CPUs, memory, devices, ranks, signals and the terminal."""

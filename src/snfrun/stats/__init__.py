"""Statistics on arrays of work and observables: numpy, float64, in log space."""

"""Training and measuring: one job, from its checks to its results."""

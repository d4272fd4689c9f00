"""U(1), SU(2) and SU(3) gauge theories with the Wilson action."""

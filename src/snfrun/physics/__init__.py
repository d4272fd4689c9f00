"""What all theories share: the lattice, linear actions, and the form of an observable."""

"""The theory: lattice, action and observables."""

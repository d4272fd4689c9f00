"""The priors and updates of φ⁴ with a field, a sextic term or a seam."""

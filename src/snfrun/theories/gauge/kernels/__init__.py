"""The gauge theories' kernels. Vector (site · dim + μ) · components + r of a tile's field is
component r of that link. None has a backward pass, and none uses the tape."""

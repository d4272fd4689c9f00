"""The gauge theories' kernels. Vector (site · dim + μ) · components + r of a tile's field is
component r of that link. No gradient passes through the links."""

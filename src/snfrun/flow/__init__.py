"""The flow and its components, in plain torch: the reference for every backend."""

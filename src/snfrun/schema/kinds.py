"""The kinds of component. It imports nothing, for --help."""

KINDS = ("prior", "coupling", "update", "protocol")  # the parts of a flow
COMPONENTS = ("action", *KINDS)

"""`snfrun solve`: choosing a flow from pilots, and checking what it gives."""

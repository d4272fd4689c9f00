"""The φ⁴ theory of one real field."""

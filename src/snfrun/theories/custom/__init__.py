"""A user's theory of a real field, of which snfrun knows the action and nothing else."""

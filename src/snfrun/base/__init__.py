"""What every other part may use: errors, ranges, and numbers as text."""

"""The public functions, and what they share."""

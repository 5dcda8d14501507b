"""What the user wrote: the three functions, the data and its times."""

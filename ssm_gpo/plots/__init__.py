"""Pictures. Each takes `ax`, returns the figure, and needs no model."""

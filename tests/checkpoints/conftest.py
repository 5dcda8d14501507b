from fitting.conftest import model, particle_fit

__all__ = ["model", "particle_fit"]

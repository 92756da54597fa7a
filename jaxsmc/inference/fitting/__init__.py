"""The optimisers behind ``fit_model``."""

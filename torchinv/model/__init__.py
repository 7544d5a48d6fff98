"""How a model is written down: the system, its channels and noises, learnable numbers, and simulation."""

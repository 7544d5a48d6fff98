"""Losses, checkpoints and the Lightning modules. Internal: the commands are their interface."""

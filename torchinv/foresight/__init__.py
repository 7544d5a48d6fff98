"""Each family's prediction of its next observation."""

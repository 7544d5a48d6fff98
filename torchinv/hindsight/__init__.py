"""The smoother of each family of filters."""

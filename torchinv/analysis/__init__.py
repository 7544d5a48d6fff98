"""Questions about a filter, each answered by a function."""

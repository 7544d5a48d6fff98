"""One track at a time, in Python or outside it."""

"""Filters that learn f, h and the noises as they track, by kernel regression and online EM."""

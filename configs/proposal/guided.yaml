# The Gaussian proposal, drawn in the light of the current action.
defaults:
  - gaussian

guided: true

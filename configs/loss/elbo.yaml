# The evidence lower bound of a particle filter is the mean of its log-likelihood of the actions.
# It trains the model and a guided proposal together.
defaults:
  - action

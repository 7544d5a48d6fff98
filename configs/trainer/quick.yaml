# A few steps, to check that a set-up runs.
defaults:
  - default

max_steps: 10
log_every_n_steps: 1

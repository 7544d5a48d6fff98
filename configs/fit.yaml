defaults:
  - known_model
  - _self_
  - experiment: null

output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
dtype: float64

learn: null  # the numbers to fit: a list of names, or a mapping from names to starting values
by: null  # a column of the log, such as a condition or a subject. Each of its values gets its own numbers.
shared: []  # the names in learn that have one value for all groups
burn_in: 0  # the first rows of each run, which the filter sees but the likelihood leaves out
restarts: 0  # further searches, from random starts
threads: 1  # of the CPU. null leaves the choice to torch, which suits many particles.

data:
  train_runs: 100  # to simulate, if there is no data.path

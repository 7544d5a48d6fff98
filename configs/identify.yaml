defaults:
  - common
  - _self_
  - experiment: null
  - override inverse: none

output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}

# A list of assumed choices, or a mapping from a label to a choice or to a _target_ mapping. assumed=a,b sets it.
candidates: null  # by default [ekf, ukf, enkf, pf]
prior: null  # the candidates' probabilities before any data, as a list or by label; equal by default
particles: 400  # of the defender, for each candidate and run
threads: null  # of the CPU. null leaves the choice to torch.

data:
  test_runs: 20  # to simulate, if there is no data.path

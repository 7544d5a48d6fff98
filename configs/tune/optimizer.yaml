# @package _global_
# With -m, Optuna searches for the lowest monitored value. It needs: pip install 'torchinv[tune]'
defaults:
  - override /hydra/sweeper: optuna
  - override /hydra/hydra_logging: default  # which prints each trial, and the best

hydra:
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    max_failure_rate: 1.0  # A rate that is too high makes its trial diverge, which should not end the search.
    sampler:
      seed: 0
    params:
      optimizer.lr: tag(log, interval(1e-3, 1e-1))
      optimizer.weight_decay: tag(log, interval(1e-3, 0.3))

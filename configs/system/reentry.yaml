# @package _global_
system:
  _target_: torchinv.systems.Reentry
  drag: -0.59783
  scale_height: 13.406
  gravity: 3.9860e5
  radius: 6374.0
  action_noise: 3.0

dtype: float64

# A run has 2,000 steps.
data:
  train_runs: 500
  val_runs: 50
  test_runs: 100

# @package _global_
system:
  _target_: torchinv.systems.HeatConduction
  cells: 100
  retention: 0.8
  conduction: 0.1
  source: 0.1
  process_noise: 0.5
  sensor_noise: 0.01
  action_noise: 0.1

# A covariance has 10,000 entries, so there are fewer runs, and no particle filters in the table.
data:
  train_runs: 200
  val_runs: 10
  test_runs: 50
baselines:
  - {_target_: torchinv.InverseEKF}
  - {_target_: torchinv.InverseEnKF, members: 100}

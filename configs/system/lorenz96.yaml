# @package _global_
system:
  _target_: torchinv.systems.Lorenz96
  states: 40
  forcing: 8.0
  sensor_noise: 1.0
  action_noise: 0.1

# Runs are long and the state is large, so there are fewer runs, and no particle filters in the table.
data:
  train_runs: 100
  val_runs: 10
  test_runs: 20
baselines:
  - {_target_: torchinv.InverseEKF}
  - {_target_: torchinv.InverseEnKF, members: 100}

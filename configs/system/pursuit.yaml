_target_: torchinv.systems.Pursuit
sensor_noise: 100.0  # the variance with which the target is seen
cursor_noise: 25.0  # the same for the cursor
motor_noise: 0.25
gain: 0.1
target_noise: 1.0
prior: {_target_: torchinv.Gaussian, mean: [0.0, 0.0], cov: 10.0}

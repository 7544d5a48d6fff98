_target_: torchinv.systems.FMDemodulator
beta: 100.0
coupling: null  # as the thesis prints it
message_noise: 0.01
sensor_noise: 1.0
action_noise: 5.0
prior: {_target_: torchinv.Gaussian, mean: [0.0, 0.0], cov: 10.0}
inverse_prior: {_target_: torchinv.Gaussian, mean: [0.0, 0.0], cov: 5.0}

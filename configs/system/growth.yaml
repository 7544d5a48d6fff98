_target_: torchinv.systems.Growth
decay: 0.5
growth: 25.0
forcing: 8.0
frequency: 1.2
sensor_gain: 0.05
action_gain: 0.1
process_noise: 10.0
sensor_noise: 1.0
action_noise: 5.0
prior: {_target_: torchinv.Gaussian, mean: [0.0], cov: 5.0}
inverse_prior: {_target_: torchinv.Gaussian, mean: [0.0], cov: 10.0}

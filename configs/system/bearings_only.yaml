_target_: torchinv.systems.BearingsOnly
sensor_speed: 4.0
sensor_height: 20.0
acceleration_noise: 0.01
inverse_prior: {_target_: torchinv.Gaussian, mean: [80.0, 1.0], cov: 1.0}

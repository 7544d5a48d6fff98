_target_: torchinv.systems.Linear3
f: [[0.1, 0.5, 0.08], [0.6, 0.01, 0.04], [0.1, 0.7, 0.05]]
h: [[1.0, 1.0, 0.0], [0.0, 1.0, 1.0]]
g: [[1.0, 1.0, 1.0]]
process_noise: 1.0
sensor_noise: 2.0
action_noise: 5.0
prior: {_target_: torchinv.Gaussian, mean: [0.0, 0.0, 0.0], cov: 1.0}
inverse_prior: {_target_: torchinv.Gaussian, mean: [1.0, 1.0, 1.0], cov: 5.0}
initial: [1.0, 1.0, 1.0]

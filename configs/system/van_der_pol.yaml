_target_: torchinv.systems.VanDerPol
damping: 1.0
dt: 0.1
process_noise: [0.0262, 0.08]
sensor_noise: 0.003
action_noise: 0.03
prior: {_target_: torchinv.Gaussian, mean: [1.0, -1.0], cov: [6.3e-4, 2.2e-4]}
inverse_prior: {_target_: torchinv.Gaussian, mean: [0.0, 0.0], cov: [6.0e-3, 2.0e-3]}
initial: [0.0, 0.0]

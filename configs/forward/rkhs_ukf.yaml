_target_: torchinv.RKHSUKF
kappa: 1.0
alpha: 1.0  # van der Merwe's scaled points are kappa 0, alpha 1.0e-3 and beta 2
beta: 0.0
known: [h, R]
dictionary: {_target_: torchinv.ALD, threshold: 0.1, size: 30}
kernel_width: 2.0
ridge: 0.1
initial_process_noise: 1.0
initial_observation_noise: 1.0
rescale_noise: true
transition_bound: null
observation_bound: null

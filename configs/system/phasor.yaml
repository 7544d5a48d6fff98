_target_: torchinv.systems.Phasor
process_noise: [1.0e-3, 1.0e-6]
action_noise: 0.05

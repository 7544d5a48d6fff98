_target_: torchinv.systems.FMDemodulatorInput
feedthrough: false
sensor_noise: 1.0
action_noise: 5.0

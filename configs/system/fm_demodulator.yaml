_target_: torchinv.systems.FMDemodulator
beta: 100.0
coupling: null  # as the thesis prints it
message_noise: 0.01
sensor_noise: 1.0
action_noise: 5.0

_target_: torchinv.systems.Linear3Input
feedthrough: false
input_size: 50.0
process_noise: 1.0
sensor_noise: 2.0
action_noise: 5.0

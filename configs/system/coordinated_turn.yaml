_target_: torchinv.systems.CoordinatedTurn
dt: 1.0
manoeuvre: 0.1
turn_noise: 1.75e-4
sensor_noise: [100.0, 1.0e-5]
action_noise: [100.0, 1.0e-5]

_target_: torchinv.systems.CoordinateEstimation
distance: 1.0e5
dt: 20.0
speed_noise: 0.01
sensor_noise: 4.0
action_noise: 2.25

_target_: my_model.make_system
gravity: 9.8
sensor_noise: 0.1

_target_: torchinv.GPF
particles: 25
reuse_particles: false
redraw_prediction: true

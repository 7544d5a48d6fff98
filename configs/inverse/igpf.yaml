_target_: torchinv.InverseGPF
assumed: ${assumed}
particles: 100
reuse_particles: false
redraw_prediction: true

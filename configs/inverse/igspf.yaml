_target_: torchinv.InverseGSPF
assumed: ${assumed}
components: 5
particles: 100
spread: 0.5
redraw_prediction: true

_target_: torchinv.GSPF
components: 5
particles: 25
spread: 0.5
redraw_prediction: true

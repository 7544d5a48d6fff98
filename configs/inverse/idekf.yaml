_target_: torchinv.InverseDEKF
assumed: ${assumed}
dither_known: true

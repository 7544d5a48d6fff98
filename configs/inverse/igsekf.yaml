_target_: torchinv.InverseGSEKF
assumed: ${assumed}
components: 5
spread: 0.5

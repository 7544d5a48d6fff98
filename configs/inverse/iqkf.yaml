_target_: torchinv.InverseQKF
assumed: ${assumed}
order: 3

_target_: torchinv.InverseCQKF
assumed: ${assumed}
order: 2

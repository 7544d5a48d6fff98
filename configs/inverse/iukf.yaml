_target_: torchinv.InverseUKF
assumed: ${assumed}
kappa: 1.0
alpha: 1.0  # van der Merwe's scaled points are kappa 0, alpha 1.0e-3 and beta 2
beta: 0.0

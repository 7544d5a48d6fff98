_target_: torchinv.UKF
kappa: 1.0
alpha: 1.0  # van der Merwe's scaled points are kappa 0, alpha 1.0e-3 and beta 2
beta: 0.0
gate: null  # such as 0.99: the probability that a good measurement is not rejected

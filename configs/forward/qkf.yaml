_target_: torchinv.QKF
order: 3
gate: null  # such as 0.99: the probability that a good measurement is not rejected

_target_: torchinv.KF
steady: false  # true starts from the limiting covariance, so that the gain is constant
gate: null  # such as 0.99: the probability that a good measurement is not rejected

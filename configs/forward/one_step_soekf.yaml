_target_: torchinv.OneStepSOEKF
gate: null  # such as 0.99: the probability that a good measurement is not rejected

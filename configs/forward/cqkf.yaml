_target_: torchinv.CQKF
order: 2
gate: null  # such as 0.99: the probability that a good measurement is not rejected

_target_: torchinv.DEKF
amplitude: null  # the prior's standard deviations
decay: 20.0
until: 80
gate: null  # such as 0.99: the probability that a good measurement is not rejected

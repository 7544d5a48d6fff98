_target_: torchinv.GSEKF
components: 5
spread: 0.5
gate: null  # such as 0.99: the probability that a good measurement is not rejected

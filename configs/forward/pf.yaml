_target_: torchinv.PF
particles: 25
resampler: {_target_: torchinv.resampling.Multinomial}
ess_threshold: 1.0

_target_: torchinv.InversePF
assumed: ${assumed}
particles: 100
resampler: ${resampler}
ess_threshold: 1.0

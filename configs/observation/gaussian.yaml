_target_: torchinv.learned.GaussianObservation
_partial_: true
width: 32
depth: 2
xhat_only: false

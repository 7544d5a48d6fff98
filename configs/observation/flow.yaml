_target_: torchinv.learned.FlowObservation
_partial_: true
width: 32
depth: 2
xhat_only: false
bins: 16

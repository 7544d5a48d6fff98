# Not normalised: use it with loss=supervised.
_target_: torchinv.learned.ScoreObservation
_partial_: true
width: 32
depth: 2
xhat_only: false

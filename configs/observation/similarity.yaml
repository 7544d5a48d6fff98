# Not normalised: use it with loss=supervised.
_target_: torchinv.learned.SimilarityObservation
_partial_: true
width: 32
depth: 2
xhat_only: false
features: 16
encoder: null  # or a mapping with the _target_ of your own module
shape: null

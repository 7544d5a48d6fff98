_target_: torchinv.learned.GaussianProposal
_partial_: true
width: 64
depth: 2
guided: false
spread: 1.0

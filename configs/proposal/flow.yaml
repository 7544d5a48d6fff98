_target_: torchinv.learned.FlowProposal
_partial_: true
width: 64
depth: 2
guided: false
spread: 1.0
bins: 16

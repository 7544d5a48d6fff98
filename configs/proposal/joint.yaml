# A Gaussian over xhat and the attacker's measurement y.
_target_: torchinv.learned.JointProposal
_partial_: true
width: 64
depth: 2
guided: false
spread: 1.0

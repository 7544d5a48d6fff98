# The filter chosen with assumed=, and a learned correction. It needs a system.
_target_: torchinv.learned.AssumedProposal
_partial_: true
assumed: ${assumed}
width: 64
depth: 2

# The forward filter in a checkpoint.
_target_: torchinv.load
path: null
trust: false

# The baseline. The sizes of x, a and u are read off the data.
_target_: torchinv.InverseGRU
memory_dim: 64
width: 64
depth: 2
remember_changes: true
angles: []
action_angles: []

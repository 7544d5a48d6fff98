# The baseline. The sizes of x, a and u are read off the data.
_target_: torchinv.InverseGRU
memory_dim: 64
width: 64
depth: 2
remember_changes: true
guesses: 0  # further GRUs to average with, which loss.readout trains
angles: []
action_angles: []

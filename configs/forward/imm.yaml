# A quiet and a manoeuvring copy of one filter. In a copy of this file, `filters` can be a list, one for each mode.
_target_: torchinv.IMM
filters: {_target_: torchinv.EKF, gate: null}
process_scales: [1.0, 25.0]  # of each mode's process noise, as a variance
transition: 0.95  # the probability of staying in a mode, or a matrix whose rows sum to 1
initial: null  # the modes' probabilities at the start; equal by default

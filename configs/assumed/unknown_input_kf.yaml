defaults:
  - /forward/unknown_input_kf@_here_

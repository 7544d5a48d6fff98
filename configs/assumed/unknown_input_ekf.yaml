defaults:
  - /forward/unknown_input_ekf@_here_

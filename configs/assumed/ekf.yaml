defaults:
  - /forward/ekf@_here_

defaults:
  - /forward/kf@_here_

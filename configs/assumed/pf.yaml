defaults:
  - /forward/pf@_here_

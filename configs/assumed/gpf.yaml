defaults:
  - /forward/gpf@_here_

defaults:
  - /forward/mixture_ckf@_here_

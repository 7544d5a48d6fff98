# @package _global_
defaults:
  - override /system: linear3_input

title: "Linear system with feed-through (4.3.1)"
about: >
  The same input also enters the measurement. The attacker's first guess at it is 10. The forward bound takes the
  input as known.

system:
  feedthrough: true

data:
  test_runs: 200

attackers:
  KF: unknown_input_kf

defenders:
  I-KF: unknown_input_ikf

claims:
  - says: The flip raises the error of both filters.
    checks:
      - rmse51-60(KF) > rmse41-50(KF)
      - rmse51-60(I-KF / KF) > rmse41-50(I-KF / KF)
  - says: The inverse filter's error is above the forward filter's.
    checks:
      - rmse(I-KF / KF) > rmse(KF)
  - says: Neither filter reaches its bound.
    checks:
      - rmse(KF) >> bound(KF)
      - rmse(I-KF / KF) >> bound(I-KF / KF)

# @package _global_
defaults:
  - override /system: linear3_input

title: "Linear system, no feed-through (4.3.1)"
about: >
  The input flips from 50 to -50 after step 50. The forward bound takes the input as known.

data:
  test_runs: 200

attackers:
  KF: unknown_input_kf

defenders:
  I-KF: unknown_input_ikf

claims:
  - says: The flip has no effect on either filter.
    checks:
      - rmse51-60(KF) ~ rmse41-50(KF)
      - rmse51-60(I-KF / KF) ~ rmse41-50(I-KF / KF)
  - says: The inverse filter's error is below the forward filter's.
    checks:
      - rmse(I-KF / KF) < rmse(KF)
  - says: The inverse filter reaches its bound, and the forward filter does not.
    checks:
      - rmse(I-KF / KF) ~ bound(I-KF / KF)
      - rmse(KF) >> bound(KF)

# @package _global_
defaults:
  - override /system: fm_demodulator_input

title: "FM demodulator, no feed-through (4.3.2)"
about: >
  The input flips from pi/4 to -pi/4 after step 50. The inverse filter starts at zero, where the thesis starts it at
  the true state. The forward bound takes the input as known.

dtype: float64

data:
  test_runs: 500

attackers:
  EKF: unknown_input_ekf

defenders:
  I-EKF: unknown_input_iekf

claims:
  - says: The flip does not raise either filter's error.
    checks:
      - rmse51-60(EKF) ~ rmse41-50(EKF)
      - rmse51-60(I-EKF / EKF) ~ rmse41-50(I-EKF / EKF)
  - says: The inverse filter's error is above the forward filter's.
    checks:
      - rmse(I-EKF / EKF) > rmse(EKF)

# @package _global_
defaults:
  - override /system: coordinated_turn

title: "Coordinated turn (5.3.3)"
about: >
  Errors are those of the velocity, in m/s.

data:
  test_runs: 250
  components: [1, 3]

attackers:
  CKF: ckf
  UKF: {_target_: torchinv.UKF, kappa: 1}

defenders:
  I-CKF: ickf
  I-UKF:
    _target_: torchinv.InverseUKF
    kappa: 1

claims:
  - says: The CKF and the UKF are about as accurate.
    checks:
      - rmse(CKF) ~ rmse(UKF)
  - says: The I-CKF does as well against either.
    checks:
      - rmse(I-CKF / CKF) ~ rmse(I-CKF / UKF)
  - says: The forward and inverse bounds are similar.
    checks:
      - bound(I-CKF / CKF) ~ bound(CKF)
  - says: The I-CKF comes closer to its bound than the CKF.
    checks:
      - gap(I-CKF / CKF) < gap(CKF)
  - says: The I-UKF's error and bound are like the I-CKF's.
    checks:
      - rmse(I-UKF / UKF) ~ rmse(I-CKF / CKF)
      - bound(I-UKF / UKF) ~ bound(I-CKF / CKF)
  - says: The inverse filters take longer than the forward ones.
    checks:
      - seconds(I-CKF / CKF) > seconds(CKF)
      - seconds(I-UKF / UKF) > seconds(UKF)
  - says: The I-CKF is a little faster than the I-UKF.
    checks:
      - seconds(I-CKF / CKF) <~ seconds(I-UKF / CKF)

# @package _global_
defaults:
  - override /system: coordinate_estimation

title: "Coordinate estimation, dithered filters (3.4.2)"
about: >
  Errors are the RMSE of X / Y, where the thesis plots absolute errors. The dither's size and decay, the true start
  and the attacker's start are ours. With the bearing's variance of 4 read as rad², a bearing says little, and the
  dither changes the errors only in the fourth figure.

data:
  test_runs: 400
  components: [3]

attackers:
  EKF: ekf
  DEKF: {_target_: torchinv.DEKF, amplitude: [0, 0, 0, 1.0], decay: 20, until: 80}

defenders:
  I-EKF: iekf
  I-DEKF known:
    _target_: torchinv.InverseDEKF
    dither_known: true
    assumed: {_target_: torchinv.DEKF, amplitude: [0, 0, 0, 1.0], decay: 20, until: 80}
  I-DEKF unknown:
    _target_: torchinv.InverseDEKF
    dither_known: false
    assumed: {_target_: torchinv.DEKF, amplitude: [0, 0, 0, 1.0], decay: 20, until: 80}

claims:
  - says: The inverse filters' errors are below the forward filters'.
    checks:
      - rmse(I-EKF / EKF) < rmse(EKF)
      - rmse(I-DEKF known / DEKF) < rmse(DEKF)
      - rmse(I-DEKF unknown / DEKF) < rmse(DEKF)
  - says: Knowing the dither changes the transient. We test that it helps.
    checks:
      - early(I-DEKF known / DEKF) < early(I-DEKF unknown / DEKF)
  - says: Both I-DEKFs settle at the error of the I-EKF.
    moot: The dither has next to no effect at any time.
    checks:
      - late(I-DEKF known / DEKF) ~ late(I-EKF / EKF)
      - late(I-DEKF unknown / DEKF) ~ late(I-EKF / EKF)

_target_: torchinv.UnknownInputEKF
use_newest_input: false

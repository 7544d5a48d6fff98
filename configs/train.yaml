defaults:
  - common
  - _self_
  - experiment: null

output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}

# CPU threads while fitting. A step is thousands of small operations, which gain nothing from a second thread,
# and slow down badly if it has to wait for a core. null leaves the choice to torch, which suits large networks.
threads: 1

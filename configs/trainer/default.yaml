# Arguments of lightning.Trainer. Set any other in the same way, as in trainer.precision=64.
max_epochs: ${oc.select:usual.max_epochs,5}
max_steps: -1
max_time: null
gradient_clip_val: 1.0
accelerator: cpu
devices: 1
log_every_n_steps: 10
enable_progress_bar: true

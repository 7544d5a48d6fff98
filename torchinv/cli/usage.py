"""The text of `--help`."""

from pathlib import Path
from textwrap import fill

OVERVIEW = """\
usage: torchinv COMMAND [key=value ...]

Estimate what an attacker's tracking filter believes, from your own state x and its actions a.

  train      train a learned inverse filter, on simulated runs or on logs
  fit        fit the numbers of a known model without labels, with standard errors
  identify   tell which of several filters is the attacker's
  evaluate   compare known-model filters and checkpoints
  simulate   write simulated runs to a CSV file
  predict    estimate the attacker's belief for each row of a log

`torchinv COMMAND --help` lists a command's settings, and `torchinv --version` prints the version."""

COMMANDS = {
    "train": """\
Train a learned filter (dpf, denkf, gru) or fit a known model, then score it on the test runs.

  torchinv train system=growth forward=enkf inverse=dpf resampler=soft output_dir=DIR
  torchinv train inverse=denkf trainer.max_epochs=30
  torchinv train data.path=runs.csv 'data.columns.x=[px,py]'
  torchinv train experiment=nanobench_best data.path=FOLDER
  torchinv train system=linear3 forward=kf inverse=ikf loss=action 'learn={sensor_noise:10}'

  output_dir=DIR         gets best.ckpt, last.ckpt, metrics.json, config.yaml, tensorboard/,
                         run.png, errors.png and calibration.png
  resume=true            go on from the last.ckpt in output_dir, after Ctrl-C or a crash
  trust=true             let that checkpoint name classes outside torchinv
  data.path=PATH         train on a log or a folder of logs, not on simulated runs
  data.test_runs=[IDS]   choose a log's test runs; likewise val_runs and train_runs
  data.window=N          rows in a training window
  trainer.max_epochs=N   an epoch is data.batches_per_epoch batches
  trainer.NAME=VALUE     any other argument of Lightning's Trainer, such as precision=64
  optimizer.lr=RATE      peak learning rate
  pretrain.steps=N       first train the parts on their own, which is much faster
  learn=[NAMES]          numbers of a known model to fit; with inverse=none, those of the forward filter
  calibrate=0.9          rescale std, so that such intervals hold on the validation runs
  truncate=N             cut gradients through time after every N steps
  threads=N              CPU threads while fitting; 1 by default, which suits small networks
  recompute=N            save memory: keep a belief every N steps, and redo the others for the gradient
  trainer=ddp            train in trainer.devices processes; data.batch_size is per process""",
    "fit": """\
Fit the numbers of a known model to all runs by maximum likelihood. No labels are needed.

  torchinv fit system=linear3 'learn={sensor_noise:10}' data.path=runs.csv output_dir=DIR
  torchinv fit system=linear3 forward=kf inverse=none 'learn=[process_noise,sensor_noise]'
  torchinv fit experiment=blob_tracking data.path=FILE

  output_dir=DIR         gets fit.csv, fit.png, best.ckpt, metrics.json and config.yaml
  data.path=PATH         a log or a folder of logs; without one, data.train_runs runs are simulated
  learn=[NAMES]          the numbers to fit, or {NAME:START}; with inverse=none, those of the forward filter
  by=COLUMN              give each value of this column, such as a condition, its own numbers; or [A,B]
  shared=[NAMES]         those of the numbers that all groups share
  burn_in=N              let the filter see the first N rows of each run, but leave them out of the likelihood
  restarts=N             search again from N random starts, and keep the best
  truncate=N             for a filter that samples: cut gradients after every N steps, by default 50
  threads=N              CPU threads; 1 by default, and more pay only with many particles""",
    "identify": """\
Give the probability that each candidate is the attacker's filter. No labels are needed.

  torchinv identify system=growth assumed=ekf,ukf,enkf,pf data.path=runs.csv output_dir=DIR
  torchinv identify system=growth forward=pf assumed=enkf,pf data.test_runs=10

  assumed=A,B            the candidates; by default ekf,ukf,enkf,pf
  assumed.NAME=VALUE     a setting of each candidate that has it, such as particles=100
  candidates={..}        in place of assumed: labels, each with a choice or a _target_ mapping
  output_dir=DIR         gets identify.csv, identify.png, metrics.json and config.yaml
  data.path=PATH         a log or a folder of logs; without one, runs against forward= are simulated
  data.test_runs=N       number of simulated runs, or a list of a log's run ids
  prior=[..]             the candidates' probabilities before any data; equal by default
  particles=N            of the defender, for each candidate and run; more lower the Monte Carlo error
  threads=N              CPU threads; by default torch's choice""",
    "evaluate": """\
Score inverse filters against attackers, all on the same runs. With inverse=none, score forward filters.

  torchinv evaluate system=growth forward=ekf inverse=ipf assumed=ekf output_dir=DIR
  torchinv evaluate system=lorenz63 forward=ekf,ukf inverse=iekf,iukf,ipf data.test_runs=50
  torchinv evaluate checkpoint=DIR/best.ckpt forward=pf
  torchinv evaluate checkpoint=DIR/best.ckpt data.path=FOLDER

  checkpoint=FILE        a trained filter, by default scored on the test runs of its training; or A,B to compare
  assumed=A,B            score each inverse filter once for each attacker that it might assume
  output_dir=DIR         gets metrics.json, config.yaml, run.png, errors.png and calibration.png
  data.path=PATH         score on every run of a log or a folder of logs
  held_out=true          leave out the runs that the checkpoint was trained or validated on
  data.test_runs=N       number of simulated runs, or a list of a log's run ids
  data.components=[..]   score only these components of the state
  smooth=true            estimate each row from the whole run, later rows included
  smooth_lag=N           smooth with only the N rows after each
  bounds=false           skip the Cramer-Rao bounds
  compile=true           compile each defender's step, which pays on large batches
  trust=true             allow a checkpoint that names classes outside torchinv""",
    "simulate": """\
Simulate a system and an attacker, and write the columns run, k, x0.., a0.., xhat0.., y0..

  torchinv simulate system=growth forward=enkf output=runs.csv
  torchinv simulate system=van_der_pol forward=ekf runs=20 steps=200 output=runs.csv

  output=FILE            the CSV or TSV file to write
  runs=N  steps=N        by default 100 runs, as long as the system's horizon""",
    "predict": """\
Write run, k, mean0.., std0.. for each row of a log, in the log's order. No labels are needed.
The log streams through temporary files in TMPDIR, so it need not fit in memory.

  torchinv predict checkpoint=DIR/best.ckpt input=FILE_OR_FOLDER output=estimates.csv
  torchinv predict system=linear3 inverse=ikf input=FILE output=estimates.csv
  torchinv predict system=linear3 forward=kf input=MEASUREMENTS output=estimates.csv

  input=PATH             a log, or a folder of logs; data.path= does the same
  inverse=none           run the forward filter on y0.., though the log has actions too
  output=FILE            the CSV or TSV file to write
  named=true             call the columns mean_NAME and std_NAME, after those of x
  plot=run.png           draw one run; plot_run=ID chooses it
  smooth=true            estimate each row from the whole run, later rows included
  smooth_lag=N           smooth with only the N rows after each, which lets long runs stream
  checkpoint=FILE        a trained filter, which remembers its column names
  trust=true             allow a checkpoint that names classes outside torchinv""",
}

LOGS = """\
Logs are CSV, TSV, NPZ or Parquet files:
  data.columns.x=[..]    other column names; likewise a, u, xhat, y, run, step and time
  data.time_unit=ms      ns, us, ms, s, minutes, hours or days; by default seconds, or the unit that fits a date
  data.date_format=FMT   such as %d/%m/%Y, for dates that are ambiguous
  data.encoding=NAME     such as cp1251; by default UTF-8, and failing that cp1252
  data.where={col:value} take only these rows; also a list of values, or {min:1,max:9}
  data.lag=N             pair each row of x with the action N rows later; or {col:N} for single columns
  data.skip=N            drop the first N rows of each run
  data.centre=true       subtract each run's own mean; or a list of columns"""

CHUNKS = "  data.chunk_runs=N      save memory: score or predict at most N runs at once"

SHARED = """\
  seed=N                 seed of all randomness
  dtype=float64          precision; float32 by default
  overwrite=true         replace earlier results
  -m key=a,b             sweep: a job for each value; in parallel with hydra/launcher=joblib,
                         or on Slurm with hydra/launcher=submitit_slurm
  --cfg job              print every setting and stop; change any of them with key.subkey=value
  --config-dir DIR       add your own config files
  --config-path RUN --config-name config
                         repeat the training or evaluation in the folder RUN"""

GROUPS = {
    "system": "the model",
    "forward": "the attacker's real filter",
    "inverse": "the defender's filter",
    "assumed": "the attacker's filter, as the defender imagines it",
    "resampler": "for the defender's particles",
    "proposal": "learned transition",
    "observation": "learned model of the action",
    "loss": "training objective",
    "data": "source of runs",
    "trainer": "Lightning's settings",
    "callbacks": "Lightning's callbacks",
    "logger": "loggers beside TensorBoard",
    "tune": "with -m, a search with Optuna",
    "experiment": "ready-made sets of choices",
}
GROUPS_SHOWN = {
    "train": list(GROUPS),
    "fit": ["system", "forward", "inverse", "assumed", "data", "experiment"],
    "identify": ["system", "forward", "assumed", "data"],
    "evaluate": ["system", "forward", "inverse", "assumed", "resampler", "data", "experiment"],
    "simulate": ["system", "forward"],
    "predict": ["system", "forward", "inverse", "assumed", "resampler"],
}


def command_help(command: str, configs: Path) -> str:
    options = [SHARED] if command == "simulate" else [CHUNKS, SHARED, "", LOGS]
    if command == "fit":
        options = [line for line in SHARED.splitlines() if "dtype=" not in line] + ["", LOGS]
    if command == "identify":
        options.remove(CHUNKS)
    lines = [f"usage: torchinv {command} [key=value ...]", "", COMMANDS[command], *options, "", "Choices:"]
    for group in GROUPS_SHOWN[command]:
        choices = ", ".join(sorted(file.stem for file in (configs / group).glob("*.yaml")))
        lines += [
            f"  {group + '=':<13}{GROUPS[group]}",
            fill(choices, 100, initial_indent=" " * 15, subsequent_indent=" " * 15),
        ]
    return "\n".join(lines)

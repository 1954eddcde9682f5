# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: null
  min_epochs: null
  max_steps: 6
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 2
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: first/tables
  enable_autolog_hparams: true
  model_registry: null
model:
  system:
    class_path: dynlearn.LIF
    init_args:
      nodes: 4
      topology: null
      weight:
        mean: 0.0
        std: 1.0
      beta:
        mean: 0.0
        std: 1.0
      leak:
        low: 0.0
        high: 3.0
      tunable:
      - weight
      - beta
      - leak
      bounds: null
      seed: null
  supervisor:
    class_path: dynlearn.TraceSupervisor
    init_args:
      random_feedback: true
      online: false
      feedback_scale: 1.0
      seed: 5
      eta: 0.001
      keep_runs: true
  solver:
    method: heun
    dt: 0.2
    fused: false
    first_dt: null
    growth: 1.1
    rtol: 1.0e-07
    atol: 1.0e-09
    threads: 1
  lr: 0.1
  optimizer: null
  optimizer_args: null
  scheduler: null
  scheduler_args: null
  anneal: 0.5
  clip: null
  regulariser: null
  freeze_hidden: false
  imperfections: null
  in_situ: true
  goal: null
  validate_every: 3
  align_every: 0
  scorer: null
  dtype: float64
data:
  class_path: dynlearn.tasks.TimeSeries
  init_args:
    files: train_*.csv
    targets:
      response: 3
    forces:
      drive: 0
    holds: null
    time: time
    validation_files: null
    test_files: held_out.csv
    batch_size: 2
    settle: 0.0
    start: 0.0
    cost: null
    decimal: null
    delimiter: null
    encoding: null
    seed: null
ensemble:
  size: null
  seeds: null
  lr: null
  eta: null
experiment:
  name: tables
  question: ''
  paper: ''
  bar: null
  share: 0.8
  supervisors: {}
  controls: {}
  folder: .
checkpoint_seconds: 30.0

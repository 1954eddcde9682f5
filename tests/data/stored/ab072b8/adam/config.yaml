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
  default_root_dir: first/adam
  enable_autolog_hparams: true
  model_registry: null
model:
  system:
    class_path: dynlearn.Kuramoto
    init_args:
      nodes: 5
      topology:
        class_path: dynlearn.Planar
        init_args:
          degree: 2.4
          reciprocal: true
      weight:
        low: 0.5
        high: 1.5
      omega:
        mean: 0.0
        std: 0.5
      tunable:
      - weight
      - omega
      bounds:
        weight:
        - 0.7
        - 1.2
      seed: null
  supervisor: null
  solver:
    method: rk4
    dt: 0.2
    fused: true
    first_dt: null
    growth: 1.1
    rtol: 1.0e-07
    atol: 1.0e-09
    threads: 1
  lr: 0.05
  optimizer: Adam
  optimizer_args:
    betas:
    - 0.8
    - 0.99
  scheduler: StepLR
  scheduler_args:
    step_size: 4
    gamma: 0.5
  anneal: 0.0
  clip: 0.05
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
  class_path: dynlearn.tasks.Tracking
  init_args:
    signal: null
    gain: 1.0
    lag: 0.0
    force: 2.0
    duration: 2.0
    settle: 0.0
    input: null
    output: null
    seed: null
ensemble:
  size: null
  seeds: null
  lr: null
  eta: null
experiment:
  name: adam
  question: ''
  paper: ''
  bar: null
  share: 0.8
  supervisors: {}
  controls: {}
  folder: .
checkpoint_seconds: 30.0

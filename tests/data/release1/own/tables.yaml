model:
  system:
    class_path: dynlearn.LIF
    init_args: {nodes: 4}
  supervisor:
    class_path: dynlearn.TraceSupervisor
    init_args: {random_feedback: true, seed: 5}
  solver: {method: heun, dt: 0.2}
  anneal: 0.5
  validate_every: 3
  align_every: 0
data:
  class_path: dynlearn.tasks.TimeSeries
  init_args:
    files: train_*.csv
    test_files: held_out.csv
    forces: {drive: 0}
    targets: {response: 3}
    batch_size: 2
trainer: {max_steps: 6, log_every_n_steps: 2, enable_progress_bar: false}

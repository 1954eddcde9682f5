seed_everything: 7
model:
  system:
    class_path: dynlearn.Linear
    init_args: {nodes: 4}
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {eta: 0.1}
  imperfections:
    - {class_path: dynlearn.Quantised, init_args: {step: 0.01}}
    - {class_path: dynlearn.Mismatch, init_args: {size: 0.2}}
    - {class_path: dynlearn.UpdateBias, init_args: {size: 0.01}}
    - {class_path: dynlearn.MeasurementNoise, init_args: {size: 0.001}}
    - {class_path: dynlearn.DynamicsNoise, init_args: {size: 0.001}}
  regulariser: {class_path: dynlearn.L2, init_args: {strength: 0.01}}
  solver: {method: heun, dt: 0.2}
  validate_every: 3
  align_every: 0
data:
  class_path: dynlearn.tasks.Tracking
  init_args: {force: 5.0, duration: 2.0}
trainer: {max_steps: 6, log_every_n_steps: 2, enable_progress_bar: false}

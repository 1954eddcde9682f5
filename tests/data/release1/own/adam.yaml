model:
  system:
    class_path: dynlearn.Kuramoto
    init_args:
      nodes: 5
      topology: {class_path: dynlearn.Planar, init_args: {degree: 2.4, reciprocal: true}}
      omega: {mean: 0.0, std: 0.5}
      tunable: [weight, omega]
      bounds: {weight: [0.7, 1.2]}
  solver: {method: rk4, dt: 0.2, fused: true}
  optimizer: Adam
  optimizer_args: {betas: [0.8, 0.99]}
  scheduler: StepLR
  scheduler_args: {step_size: 4, gamma: 0.5}
  lr: 0.05
  clip: 0.05
  validate_every: 3
  align_every: 0
data:
  class_path: dynlearn.tasks.Tracking
  init_args: {force: 2.0, duration: 2.0}
trainer: {max_steps: 6, log_every_n_steps: 2, enable_progress_bar: false}

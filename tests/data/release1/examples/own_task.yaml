experiment:
  bar: error < 0.02
model:
  system:
    class_path: dynlearn.Linear
    init_args: {nodes: 4}
  solver: {method: heun, dt: 0.05, fused: true}
  lr: 0.5
data:
  class_path: own_task.StepResponse
  init_args: {gain: -0.2}
trainer:
  max_steps: 100

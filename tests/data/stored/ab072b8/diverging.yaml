experiment:
  bar: error < 1.0
model:
  system:
    class_path: dynlearn.Linear
    init_args: {nodes: 4, leak: -1.0e+30}
  solver: {method: heun, dt: 0.2}
data:
  class_path: dynlearn.tasks.Tracking
  init_args: {force: 5.0, duration: 2.0}

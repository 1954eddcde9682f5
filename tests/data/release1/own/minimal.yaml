model:
  system:
    class_path: dynlearn.Linear
    init_args: {nodes: 4}
data:
  class_path: dynlearn.tasks.Tracking

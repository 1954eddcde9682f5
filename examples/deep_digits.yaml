# The ten spoken digits of lif_digits, on three hidden layers that the relay trains.
model:
  system:
    class_path: dynlearn.Layered
    init_args:
      sizes: [16, 48, 48, 48, 10]
      gain: 1.5
      rate: [25.0, 4.0, 10.0]
      output_rate: 3.0
      input_rate: 30.0
  supervisor:
    class_path: dynlearn.RelaySupervisor
    init_args: {horizon: 0.7, taps: 35}
  solver: {method: heun, dt: 0.02, fused: true}
  scorer: {method: rk4, dt: 0.01, fused: true}
  optimizer: Adam
  lr: 0.01
  anneal: 0.5
  validate_every: 250
data:
  class_path: dynlearn.tasks.AudioMNISTDataModule
  init_args:
    speaker: null
    digits: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
    train_repetitions: 35
    features:
      class_path: dynlearn.tasks.LogMel
    gain: 30.0
    batch_size: 32
trainer:
  max_steps: 1500

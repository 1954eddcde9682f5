# Pools every speaker under --data.root. --data.held_out 36 tests on that speaker instead;
# --data.fold 0 uses the authors' first split of the whole corpus.
experiment:
  question: >-
    Can 64 neurons learn all ten spoken digits with a causal, local rule?
  bar: accuracy >= 0.95
  share: null
  supervisors:
    relay: --model.supervisor.horizon 0.7 --model.supervisor.taps 35
  controls:
    frozen: --model.freeze_hidden true
model:
  system:
    class_path: dynlearn.LIF
    init_args:
      nodes: 64
      topology: {class_path: dynlearn.Dense, init_args: {density: 0.5}}
      weight: {mean: 0.0, std: 1.0}
      beta: {mean: 0.0, std: 1.0}
      leak: {low: 0.0, high: 3.0}
  supervisor:
    class_path: dynlearn.TraceSupervisor
    init_args: {keep_runs: false}
  solver: {method: heun, dt: 0.02, fused: true}
  optimizer: Adam
  lr: 0.09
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
    gain: 50.0
    batch_size: 32
trainer:
  max_steps: 3000

# The paper starts the couplings at zero, where the update cannot leave the output's own edges.
# The rate is high on purpose: at 0.1, about one network in seven stalls above the bar.
experiment:
  question: >-
    Can an oscillator follow one on the far side of a planar network of 30?
  paper: >-
    After training the output follows the input's triangle wave.
  bar: nmse < 0.05
  supervisors:
    trace: --model.lr 1.8
    gradient: --model.lr 1.8
model:
  system:
    class_path: dynlearn.Kuramoto
    init_args:
      nodes: 30
      topology: {class_path: dynlearn.Planar, init_args: {degree: 4.1}}
      weight: {low: 0.5, high: 1.5}
      bounds: {weight: [0.0, 4.0]}
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {form: nudge, eta: 1.0e-3, keep_runs: false}
  solver: {method: heun, dt: 0.1, fused: true}
  lr: 0.6
  validate_every: 20
  align_every: 1
  goal: nmse < 0.02
data:
  class_path: dynlearn.tasks.Allostery
  init_args:
    signal: {class_path: dynlearn.Triangle, init_args: {amplitude: 1.5707963267948966, period: 200.0}}
    duration: 200.0
trainer:
  max_steps: 2000
  log_every_n_steps: 1

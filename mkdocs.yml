site_name: dynlearn
site_description: Train physical dynamical systems with local rules instead of backpropagation.
strict: true
use_directory_urls: false  # so that the pages also open as files; the search needs `mkdocs serve`
hooks: [docs/theme/hooks.py]
watch: [README.md, datasets, dynlearn, examples, experiments]

# Paths here are from the top of the repository, as they are on the site.
nav:
  - Home: README.md
  - Getting started:
      - Tutorial: docs/tutorial.md
      - In Python: docs/python.md
      - Choosing the settings: docs/choosing.md
  - Guides:
      - Mechanics: docs/guides/mechanics.md
      - Circuits: docs/guides/circuits.md
      - Chemistry: docs/guides/chemistry.md
      - Neurons: docs/guides/neurons.md
      - Measured data: docs/guides/measured-data.md
      - Stating your own system: docs/systems.md
      - Systems at rest: docs/steady.md
      - Training hardware: docs/hardware.md
      - Learning while running: docs/streams.md
      - Many runs: docs/many-runs.md
      - TensorBoard: docs/tensorboard.md
      - Extending: docs/extending.md
      - Troubleshooting: docs/troubleshooting.md
  - Notebooks to download:
      - A first task: notebooks/first_task.ipynb
      - A sheet of springs: notebooks/spring_sheet.ipynb
      - Measured data: notebooks/measured_data.ipynb
      - A circuit for the bench: notebooks/iris_circuit.ipynb
  - Method and results:
      - The method: docs/method.md
      - The supervisors: docs/supervisors.md
      - Results: docs/results.md
      - Larger networks: docs/network-size.md
      - Benchmarks: docs/benchmarks.md
  - Data:
      - Tables: docs/tables.md
      - AudioMNIST: datasets/audiomnist.md
      - MNIST: datasets/mnist.md
      - MNIST-1D: datasets/mnist1d.md
      - Cascaded tanks: datasets/cascaded_tanks.md
  - Reference:
      - API: docs/api.md
      - Configuration: docs/configuration.md
      - Glossary: docs/glossary.md
      - Architecture: docs/architecture.md
      - Changelog: CHANGELOG.md

extra:
  # Only these files reach the site; a link to any other fails the build. The patterns are narrow,
  # so that downloaded data and the outputs of runs stay out.
  published:
    - README.md
    - CHANGELOG.md
    - LICENSE
    - CITATION.cff
    - docs/**/*.md
    - docs/*.csv
    - docs/*.json
    - docs/images/**/*.*
    - docs/theme/*.css
    - datasets/*.md
    - experiments/*.yaml
    - examples/**/*.py
    - examples/*.yaml
    - examples/*/*.yaml
    - examples/*/*.csv
    - benchmarks/**/*.py
    - benchmarks/*.c
    - benchmarks/*.yaml
    - notebooks/*.ipynb

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the reader's own fonts, and none from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [docs/theme/extra.css]

markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)|&[lg]t;'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/theme/lazy_exports.py]
            members: false  # a member is public only if docs/api.md lists it
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            group_by_category: false
            heading_level: 4
            line_length: 88
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

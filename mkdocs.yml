site_name: expjax
theme: readthedocs
nav:
  - Home: index.md
  - Usage: usage.md
  - Dependence: dependence.md
  - Fitting: fitting.md
  - Delays and queues: dynamics.md
  - GPUs and several devices: devices.md
  - Accuracy and limits: accuracy.md
  - Performance: performance.md
  - Method: method.md
  - The paper: paper.md
  - Architecture: architecture.md
  - Upgrading: upgrading.md
  - API reference: api.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true

site_name: accelplug
theme: readthedocs
exclude_docs: |
  test_examples.py
  __pycache__/
nav:
  - Start:
      - Tutorial: index.md
      - gallery.md
      - troubleshooting.md
  - Stating a problem:
      - problems.md
      - terms.md
      - losses.md
      - batches.md
      - differentiating.md
      - integrations.md
  - Methods:
      - choosing.md
      - methods.md
      - convergence.md
      - experiments.md
  - Running:
      - backends.md
      - gpu.md
      - clusters.md
      - long-runs.md
      - command-line.md
      - files.md
  - Speed:
      - performance.md
      - dashboard.md
  - Extending:
      - plugins.md
      - architecture.md
  - Reference:
      - reference.md
      - changelog.md
markdown_extensions:
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            heading_level: 3
            members_order: source

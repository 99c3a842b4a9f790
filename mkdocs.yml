site_name: jaxq
theme:
  name: readthedocs
  highlightjs: false  # the pages fetch no script from elsewhere
extra_css: [tables.css]
markdown_extensions: [tables, pymdownx.superfences]
hooks: [docs/formulas.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
            show_labels: false
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - index.md
  - Guides: [guide-record.md, guide-million.md, guide-sizing.md, guide-model-servers.md, guide-sites.md]
  - Topics:
      - distributions.md
      - queues.md
      - waiting.md
      - pools.md
      - planning.md
      - staffing.md
      - forecasts.md
      - records.md
      - fitting.md
      - reading.md
      - command-line.md
      - saving.md
      - scaling.md
  - Reference:
      - reference/distributions.md
      - reference/queues.md
      - reference/planning.md
      - reference/fitting.md
      - reference/files.md
      - reference/inversion.md
      - reference/batches.md
      - reference/bounds.md
  - Solvers:
      - methods.md
      - solvers/renewal.md
      - solvers/sums.md
      - solvers/volterra.md
      - solvers/waiting-one-server.md
      - solvers/waiting-many-servers.md
      - solvers/inversion.md
  - Background: [performance.md, alternatives.md, code.md, errata.md]

site_name: jaxq
theme:
  name: readthedocs
  highlightjs: false  # the pages fetch no script from elsewhere
extra_css: [tables.css]
markdown_extensions: [tables, pymdownx.superfences]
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
  - tutorial.md
  - laws.md
  - queues.md
  - pools.md
  - planning.md
  - fitting.md
  - command-line.md
  - saving.md
  - scaling.md
  - methods.md
  - performance.md
  - reference.md
  - code.md
  - errata.md

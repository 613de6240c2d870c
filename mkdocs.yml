site_name: pyomo-robust
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            docstring_options:
              warnings: false  # Pyomo components take their arguments as **options
nav:
  - index.md
  - modelling.md
  - sets.md
  - options.md
  - guarantees.md
  - analysis.md
  - transformations.md
  - limits.md
  - performance.md
  - migrating.md
  - method.md
  - proof.md
  - architecture.md
  - api.md

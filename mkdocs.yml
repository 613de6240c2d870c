site_name: pyomo-robust
theme:
  name: readthedocs
  highlightjs: false  # it would come from the network; Pygments colours the code instead
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__
not_in_nav: examples/solutions/*
validation:
  anchors: warn
extra_css: [code.css, site.css]
markdown_extensions:
  - codehilite:
      guess_lang: false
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
            merge_init_into_class: true
            heading_level: 3
            docstring_options:
              warnings: false  # Pyomo components take their arguments as **options
nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - glossary.md
      - migrating.md
  - Manual:
      - modelling.md
      - sets.md
      - options.md
      - guarantees.md
      - analysis.md
      - transformations.md
      - limits.md
      - api.md
  - Course:
      - examples/README.md
      - examples/01_why_nominal_fails.md
      - examples/02_overestimator.md
      - examples/03_three_counterparts.md
      - examples/04_iterations.md
      - examples/05_rope.md
      - examples/06_your_own_model.md
      - examples/07_what_proved_means.md
  - Background:
      - method.md
      - proof.md
      - performance.md
      - architecture.md

site_name: jflex
site_description: Regularised inverse problems in JAX, with nothing to tune

theme:
  name: readthedocs

hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

markdown_extensions: [fenced_code, tables]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - index.md
  - Everyone:
      - quickstart.md
      - sparse.md
      - choosing.md
      - automatic.md
      - limits.md
  - Photographs and microscopy:
      - command.md
      - pictures.md
      - psfs.md
  - Scanners:
      - scanners.md
      - cone_beam.md
      - splitting.md
  - Learning with JAX:
      - batching.md
      - training.md
      - denoisers.md
      - learned.md
      - extending.md
  - The paper:
      - names.md
      - experiments.md
  - Reference:
      - api/solving.md
      - api/operators.md
      - api/priors.md
      - api/noise.md
      - api/methods.md
      - api/rules.md
      - api/problems.md
  - Checking and changing jflex:
      - speed.md
      - data.md
      - architecture.md

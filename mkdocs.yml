site_name: ssm_gpo
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions: [tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_source: false
            heading_level: 3
            # The distributions take their arguments in __new__, as PyMC's do, which is not read.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - models.md
  - data.md
  - covariates-and-lags.md
  - recipes.md
  - filters.md
  - panels.md
  - fitting.md
  - mcmc.md
  - states.md
  - intervals.md
  - model-choice.md
  - published.md
  - long-runs.md
  - formats.md
  - method.md
  - paper.md
  - benchmarks.md
  - coming-from.md
  - architecture.md
  - api.md

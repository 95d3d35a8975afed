site_name: pmhmm
strict: true
theme: readthedocs
hooks: [docs/hooks.py]
exclude_docs: "/*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # A distribution documents the options that it takes as **kwargs.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [docs/hooks.py:Reference]
            merge_init_into_class: true
            separate_signature: false
            show_source: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
extra_css: [site.css]
nav:
  - Home: index.md
  - Start:
      - getting_started.md
      - choosing.md
      - labels.md
      - coming_from.md
      - symptoms.md
  - Tutorials:
      - movement.md
      - multi_state.md
      - business_cycles.md
      - market_risk.md
  - Families:
      - hmm.md
      - hsmm.md
      - continuous_time.md
      - state_space.md
      - volatility.md
      - conjugate.md
      - counts.md
      - recipes.md
  - Data:
      - transitions.md
      - data.md
      - populations.md
      - many_series.md
  - Results:
      - fitting.md
      - posterior.md
      - backtest.md
      - monitoring.md
  - stan.md
  - Reference:
      - api.md
      - limits.md
      - speed.md
      - calibration.md
      - architecture.md

site_name: seqmodels
site_dir: build/site
strict: true
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Quick starts:
      - Speech recognition: start/recognition.md
      - Forced alignment: start/alignment.md
      - Time series: start/time-series.md
  - Guides:
      - guides/corpora.md
      - guides/formats.md
      - guides/features.md
      - guides/training.md
      - guides/lightning.md
      - guides/gpu.md
      - guides/decoding.md
      - guides/streaming.md
      - guides/alignment.md
      - guides/languages.md
      - guides/pretrained.md
      - guides/fitting.md
      - guides/time-series.md
      - guides/panels.md
      - extending.md
  - Models:
      - models/hmm.md
      - models/ar_hmm.md
      - models/hybrid.md
      - models/neural.md
      - models/spam.md
      - models/mpc.md
      - models/malcom.md
      - models/dtw.md
  - benchmarks.md
  - architecture.md
  - Reference:
      - reference/commands.md
      - reference/config.md
      - reference/recogniser.md
      - reference/arrays.md
      - reference/recursion.md
      - reference/extending.md
      - reference/data.md
      - reference/plots.md

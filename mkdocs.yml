site_name: torch-oem
site_description: Learn a filter's Q and R while it runs
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.superfences, tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - tutorial.md
  - How to:
      - how-to/fit-a-record.md
      - how-to/fill-gaps.md
      - how-to/forecast.md
      - how-to/trends-and-seasons.md
      - how-to/act-on-a-warning.md
      - how-to/streams.md
      - how-to/fill-a-field.md
      - how-to/train-a-model.md
      - how-to/varying-noise.md
      - how-to/own-model.md
      - how-to/large-state.md
      - how-to/write-the-loop.md
      - how-to/own-filter.md
      - how-to/gpu.md
      - how-to/bayes.md
      - how-to/add-a-covariance.md
      - how-to/add-a-filter.md
  - Explanation:
      - explanation/online-em.md
      - explanation/choosing.md
      - explanation/error-bars.md
      - explanation/mathematics.md
      - architecture.md
  - Reference:
      - reference/command-line.md
      - reference/api.md
      - reference/files.md
      - reference/data.md
      - reference/models.md
      - reference/options.md
      - reference/results.md
      - reference/warnings.md
      - reference/runs.md
      - reference/fields.md
      - reference/training.md
      - reference/loop.md
      - reference/bayes.md
      - reference/engines.md
      - reference/limits.md
      - reference/names.md
      - reference/glossary.md
  - Measured figures:
      - measured/index.md
      - measured/accuracy.md
      - measured/intervals.md
      - measured/options.md
      - measured/linear.md
      - measured/tuned-filters.md
      - measured/training.md
      - measured/fields.md
      - measured/paper.md
      - measured/rivals.md
      - measured/benchmarks.md
      - measured/gpu.md

site_name: afgraph_torch
strict: true  # a broken link fails the build
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.indexes, navigation.tabs]
markdown_extensions: [attr_list, md_in_html, pymdownx.highlight, pymdownx.superfences, toc: {permalink: true}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false, returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_"]
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Guides:
      - guides/index.md
      - guides/gpus.md
      - guides/tokens.md
      - guides/classes.md
      - guides/count.md
      - guides/scribbles.md
      - guides/cells.md
      - guides/roofs.md
      - guides/prelabel.md
  - Reference:
      - In Python:
          - reference/api.md
          - reference/options.md
          - reference/encoders.md
          - reference/gradients.md
          - reference/datasets.md
          - reference/runs.md
          - reference/recipes.md
          - reference/extending.md
      - Files and commands:
          - reference/command.md
          - reference/files.md
          - reference/large.md
          - reference/stacks.md
          - reference/measurements.md
          - reference/evaluation.md
          - reference/fitting.md
      - Objects and classes:
          - reference/finder.md
          - reference/scribbles.md
          - reference/viewer.md
          - reference/review.md
      - reference/glossary.md
  - API:
      - api/main.md
      - api/options.md
      - api/datasets.md
      - api/graphs.md
      - api/metrics.md
      - api/transforms.md
      - api/commands.md
  - Method and results:
      - method/method.md
      - method/semantic.md
      - method/contour.md
      - method/deep.md
      - method/objects.md
      - method/finding.md
      - method/scores.md
      - method/performance.md
      - method/experiments.md
      - method/tables.md
  - Project:
      - upgrading.md
      - contributing.md
      - benchmarks.md

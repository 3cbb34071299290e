site_name: optsched

# The site opens from disk, and fetches nothing: no folder-style links, no search and no CDN.
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: /scripts/
hooks:
  - docs/scripts/readme_as_index.py

markdown_extensions:
  - pymdownx.superfences

plugins:
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            members_order: source
            filters: ["!^_", "!^on_"]  # Lightning calls the on_* hooks; users don't.
            merge_init_into_class: true
            docstring_section_style: list
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature_annotations: true
            separate_signature: true

nav:
  - Start:
      - index.md
      - ideas.md
      - tutorial.md
      - python.md
  - Planning a run:
      - logs.md
      - collect.md
      - forecast.md
      - planning.md
      - planning-model.md
      - status.md
      - report.md
      - measure.md
      - adapters.md
      - export.md
  - The paper:
      - model.md
      - figures.md
      - claims.md
      - momentum.md
      - beyond.md
      - research.md
      - experiments.md
      - own-experiment.md
      - cluster.md
  - Reference:
      - commands.md
      - configuration.md
      - formats.md
      - performance.md
      - architecture.md
  - Python:
      - api/schedules.md
      - api/theory.md
      - api/forecast.md
      - api/measure.md
      - api/trainers.md

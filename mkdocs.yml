site_name: torch-mccavi
site_dir: build/site
use_directory_urls: false  # so that the site opens from disk
strict: true
exclude_docs: hooks.py
hooks: [docs/hooks.py]
watch: [torch_mccavi]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy]

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - For labs:
      - install.md
      - first-analysis.md
      - flags.md
      - sheet.md
      - study.md
      - review.md
      - calibration.md
      - batman.md
  - For statisticians:
      - pyro.md
      - constraints.md
      - large.md
      - engine.md
  - Methods and measurements:
      - nmr-model.md
      - accuracy.md
      - checks.md
      - samples.md
      - processing.md
      - library.md
      - performance.md
      - paper.md
  - Reference:
      - options.md
      - outputs.md
      - formats.md
      - report.md
      - cohorts.md
      - commands.md
      - api-nmr.md
      - api-engine.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
      - CHANGELOG.md

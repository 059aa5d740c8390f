site_name: jaxcp
site_description: Decoding of product, staircase and zipper codes and oFEC in JAX
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            filters: ["!^_"]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
nav:
  - index.md
  - Simulate:
      - decoders.md
      - campaigns.md
      - coupled-codes.md
      - hard-decoders.md
      - deep-curves.md
      - quantization.md
  - Decode your data:
      - recordings.md
      - links.md
      - formats.md
      - migrating.md
  - Build and tune:
      - tutorial.md
      - tuning.md
      - accelerators.md
  - Background:
      - algorithms.md
      - paper.md
      - learned.md
      - performance.md
      - architecture.md
  - api.md
  - CHANGELOG.md

site_name: jadmm
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
extra_css: [style.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - Home: index.md
  - Modelling: modelling.md
  - Recipes: recipes.md
  - Splits: splits.md
  - Blocks: blocks.md
  - Operators: prox.md
  - Solvers: solvers.md
  - Schedules: schedules.md
  - Statuses: statuses.md
  - Guarantees: guarantees.md
  - JAX: jax.md
  - Checkpoints: checkpoints.md
  - Migrating: migrating.md
  - Benchmarks: benchmarks.md
  - Extending: extending.md
  - Architecture: architecture.md
  - API: api.md
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: [__all__, source]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

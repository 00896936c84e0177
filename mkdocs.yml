site_name: jadmm
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]
hooks: [docs/hooks.py, docs/notebook_pages.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - Home: index.md
  - Tutorials:
      - Choosing: choosing.md
      - "Recipes: fitting": recipes.md
      - "Recipes: imaging": imaging.md
      - "Recipes: control": control.md
      - Notebooks:
          - Quick start: notebooks/1-quick-start.md
          - The paper, seen: notebooks/2-the-paper-seen.md
          - A federated network: notebooks/3-federated-network.md
          - A charging fleet: notebooks/4-charging-fleet.md
          - Paths and derivatives: notebooks/5-paths-and-derivatives.md
          - The GPU check: notebooks/6-benchmark.md
          - Images: notebooks/7-images.md
          - Blocks: notebooks/8-blocks.md
          - Trajectories and networks: notebooks/9-trajectories-and-networks.md
  - Guides:
      - Modelling: modelling.md
      - Splits: splits.md
      - Nonlinear: nonlinear.md
      - Blocks: blocks.md
      - Networks: networks.md
      - Schedules: schedules.md
      - Solvers: solvers.md
      - JAX: jax.md
      - Checkpoints: checkpoints.md
      - Extending: extending.md
      - Migrating: migrating.md
  - Reference:
      - API: api.md
      - Operators: prox.md
      - Statuses: statuses.md
      - How it works: methods.md
      - Guarantees: guarantees.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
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
            line_length: 70
            members_order: [__all__, source]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

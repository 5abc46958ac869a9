site_name: rpf-opt
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [docs/tools/pages.py]
exclude_docs: tools/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [pymdownx.superfences, tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/tools/components.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            filters: ["!^_"]
nav:
  - Start: index.md
  - from-data-to-opf.md
  - Guides:
      - blocks.md
      - modelling.md
      - schedules.md
      - commitment.md
      - outages.md
      - estimation.md
      - cases.md
      - time-series.md
      - tables.md
      - batches.md
      - command-line.md
      - solvers.md
  - Surrogates:
      - choosing.md
      - surrogates.md
      - topologies.md
      - own-networks.md
      - omlt.md
      - models.md
  - Notebooks:
      - notebooks/1_first_tour.md
      - notebooks/2_your_own_constraints.md
      - notebooks/3_train_a_surrogate.md
      - notebooks/4_periods_and_scenarios.md
      - notebooks/5_your_own_network.md
      - notebooks/6_a_simbench_study.md
      - notebooks/7_a_process_on_the_grid.md
      - notebooks/8_a_graph_network.md
  - Reference:
      - reference.md
      - commands.md
      - mathematics.md
      - formats.md
  - Measurements:
      - speed.md
      - conformance.md
      - paper.md
  - contributing.md
  - Licence: licence.md

site_name: jaxwdar
site_description: Solar hosting capacity of three-phase feeders under uncertainty
strict: true

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

nav:
  - Home: index.md
  - Tutorials:
      - For engineers: tutorial.md
      - For researchers: tutorial-research.md
  - Running a study:
      - Commands and settings: cli.md
      - Choosing ε, β and γ: risk.md
      - Zones and allocation: zones.md
      - The map: map.md
      - Regulators and inverter curves: controls.md
      - Sweeps and tuning: tuning.md
      - Troubleshooting: troubleshooting.md
  - Inputs and outputs:
      - Feeders: feeders.md
      - Sun and load files: inputs.md
      - Training and test samples: samples.md
      - File formats: formats.md
  - Python:
      - The interface: python.md
      - Sensitivities: sensitivities.md
      - API reference: api.md
  - How it works:
      - The model: model.md
      - The algorithm: algorithm.md
      - The network: network.md
      - The AC correction: ac-correction.md
      - Architecture: architecture.md
      - Glossary: glossary.md
  - Evidence:
      - Performance: performance.md
      - Whole-year studies: studies.md
      - The paper's results: paper.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that GitHub makes, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify
        kwds: { case: lower }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            filters: ["!^_"]

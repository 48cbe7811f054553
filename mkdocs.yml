site_name: mfsolve
strict: true
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
hooks: [docs/hooks.py]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar]}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
nav:
  - index.md
  - Tutorials: [tutorial.md, economy.md, study.md]
  - own-problem.md
  - coordinates.md
  - games.md
  - stopping.md
  - solutions.md
  - analysis.md
  - config.md
  - runs.md
  - sweeps.md
  - gpu.md
  - checks.md
  - api.md
  - Problems:
      - problems/README.md
      - problems/aiyagari.md
      - problems/basket.md
      - problems/cournot.md
      - problems/cva.md
      - problems/default_risk.md
      - problems/different_rates.md
      - problems/epidemic.md
      - problems/evacuation.md
      - problems/fitting.md
      - problems/hjb.md
      - problems/huggett.md
      - problems/krusell_smith.md
      - problems/kuramoto.md
      - problems/mean_variance.md
      - problems/min_lq.md
      - problems/obstacle.md
      - problems/price_impact.md
      - problems/systemic.md
      - problems/toy.md
  - results.md
  - The paper: [paper.md, departures.md]
  - How it works: [grid.md, method.md, semi-lagrangian.md, galerkin.md, architecture.md]

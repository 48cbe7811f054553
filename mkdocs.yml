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
  - Home: index.md
  - Tutorials:
      - A first model, from a class to a figure: tutorial.md
      - Compare a network of your own: own-network.md
      - An economy and its shocks: economy.md
      - From a solve to a paper: study.md
  - How-to:
      - Reproduce the paper: paper.md
      - Define your own problem: own-problem.md
      - Add walls, regimes, prices or an infinite horizon: coordinates.md
      - Add jumps, births, exit or fixed costs: events.md
      - Solve a game: games.md
      - Solve an optimal stopping problem: stopping.md
      - Choose a solver: choosing.md
      - Evaluate and save a solution: solutions.md
      - Compute laws and sensitivities, and calibrate: analysis.md
      - Impulse responses: responses.md
      - Run a sweep: sweeps.md
      - Use a GPU: gpu.md
      - Act on a warning: warnings.md
  - Reference:
      - Configuration: config.md
      - Networks, poolings and losses of your own: networks.md
      - Run folders, resuming and MLflow: runs.md
      - Python API: api.md
      - Built-in problems:
          - Overview: problems/README.md
          - Aiyagari's economy: problems/aiyagari.md
          - A bank run: problems/bank_run.md
          - Basket options: problems/basket.md
          - Cournot competition: problems/cournot.md
          - Counterparty risk (CVA): problems/cva.md
          - Default risk: problems/default_risk.md
          - Different borrowing and lending rates: problems/different_rates.md
          - Entry and exit of firms: problems/hopenhayn.md
          - Epidemic: problems/epidemic.md
          - Evacuation: problems/evacuation.md
          - Planning: problems/planning.md
          - Traffic: problems/traffic.md
          - Fitting tests: problems/fitting.md
          - Hamilton-Jacobi-Bellman benchmark: problems/hjb.md
          - Huggett's economy: problems/huggett.md
          - HANK: problems/hank.md
          - Krusell and Smith's economy: problems/krusell_smith.md
          - Kuramoto oscillators: problems/kuramoto.md
          - Mean-variance portfolio: problems/mean_variance.md
          - Menu costs: problems/menu_cost.md
          - Min/max linear-quadratic control: problems/min_lq.md
          - Walking around an obstacle: problems/obstacle.md
          - Overlapping generations: problems/life_cycle.md
          - Price impact: problems/price_impact.md
          - Systemic risk: problems/systemic.md
          - The toy PDE: problems/toy.md
      - Measured accuracy and speed: results.md
      - The paper's 14 tables: tables.md
      - Departures from the paper: departures.md
  - Methods:
      - The paper's method (DBDP): method.md
      - The semi-Lagrangian method: semi-lagrangian.md
      - The grid solver: grid.md
      - The Galerkin method: galerkin.md
      - How a run checks itself: checks.md
      - Architecture of the code: architecture.md

site_name: socfmu
site_description: Battery state-of-charge estimators as FMUs, and an electric vehicle to prove them in
site_dir: build/site
use_directory_urls: false
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /source/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # It would load from the network.
  navigation_depth: 3
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight: { noclasses: true }
  - toc:
      permalink: true
      # The same anchors as in plain Markdown viewers.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: false
            show_labels: false
            show_if_no_docstring: true  # The fields of records.
            show_root_toc_entry: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            filters: ["!^_", "!^model_"]

nav:
  - Home: index.md
  - Tutorial:
      - From logs to a tested FMU: tutorial.md
      - A first run with the car: first-run.md
  - How-to:
      - Choose an estimator: estimators.md
      - Train on your cell: training.md
      - Train without labels: no-labels.md
      - Estimate the SOC of a log: estimate.md
      - Identify a cell: identify.md
      - Evaluate on logs: evaluate.md
      - Wire the FMU into a host: hosts.md
      - Follow the whole pack: packs.md
      - Export C for a controller: embedded.md
      - Describe your car: vehicle-files.md
      - Drive an electrochemical cell: electrochemical.md
      - Test other makers' FMUs: outside-fmus.md
      - Use your own plant FMU: plant-fmus.md
      - Write regression tests: regression.md
      - Sign off an FMU: sign-off.md
      - Run sweeps: sweeps.md
      - Work on Windows: windows.md
      - Troubleshoot: troubleshooting.md
      - Upgrade: upgrading.md
      - Contribute: contributing.md
  - Reference:
      - Commands: commands.md
      - Logs: logs.md
      - How files are read: reading.md
      - SOC labels: labels.md
      - The FMU: fmu.md
      - Failed sensors: failed-sensors.md
      - Scenarios: scenarios.md
      - The vehicle: vehicle.md
      - Cells: cells.md
      - Files and limits: formats.md
      - Python API:
          - Overview: python.md
          - socfmu.logs: api/logs.md
          - socfmu.vehicle: api/vehicle.md
          - socfmu.estimators: api/estimators.md
          - socfmu.fmu_src: api/fmu_src.md
          - socfmu.scenarios: api/scenarios.md
      - Glossary: glossary.md
      - Measured data: data.md
      - References: references.md
  - Explanation:
      - Estimators:
          - fusion: estimators/fusion.md
          - ekf: estimators/ekf.md
          - bp-ekf: estimators/bp-ekf.md
          - coulomb: estimators/coulomb.md
          - elm: estimators/elm.md
          - kelm: estimators/kelm.md
          - admm-elm: estimators/admm-elm.md
          - elman: estimators/elman.md
      - The vehicle model: vehicle-model.md
      - Accuracy: accuracy.md
      - Speed and size: benchmarks.md
      - Reproducing the papers: reproduce.md
      - Architecture: architecture.md

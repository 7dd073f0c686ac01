site_name: geodose
site_description: Conformal prediction for continuous treatments on spatial data
use_directory_urls: false # so that the site opens from a folder
hooks: [docs/readme_as_home.py]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another host
  navigation_depth: 2
extra_css: [site.css]

markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            docstring_section_style: list

nav:
  - Home: index.md
  - Start here:
      - Tutorial: tutorial.md
      - Compare your own method: compare.md
      - Raw layers: raw-layers.md
  - Your land:
      - Predict: predict.md
      - Response and prescription: response.md
      - Small trials: small-trials.md
      - Input and output: inputs.md
      - Large land: large.md
      - Earth observation: earth-observation.md
  - Experiments:
      - Settings: experiments.md
      - Studies and reports: studies.md
      - Planted responses: planted.md
      - Peers: peers.md
      - Extending: extending.md
      - Runs: runs.md
      - Clusters: clusters.md
  - Methods:
      - The published method: method.md
      - Inversion: inversion.md
      - M7 innovation: m7.md
      - M8 rehearsal: m8.md
  - Figures:
      - Results: results.md
      - Performance: performance.md
  - Reference:
      - Python: reference.md
      - Stored formats: formats.md
      - Upgrading: upgrading.md
      - Architecture: architecture.md
      - Contributing: contributing.md

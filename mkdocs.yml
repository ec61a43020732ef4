site_name: tractlapse
site_description: Which white-matter pathways changed between repeat diffusion MRI scans, and how far to trust that
site_dir: build/site
use_directory_urls: false
strict: true
exclude_docs: |
  *.py
  __pycache__
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tasks:
      - walkthrough.md
      - trial.md
      - resection.md
      - own.md
      - python.md
      - report.md
      - messages.md
      - clusters.md
  - Methods:
      - change.md
      - differential.md
      - anatomy.md
      - bundles.md
      - profiles.md
      - lesions.md
      - dispersion.md
      - maps.md
      - statistics.md
      - groups.md
      - correction.md
  - Reference:
      - inputs.md
      - outputs.md
      - options.md
      - api.md
      - interfaces.md
  - Evidence and design:
      - validation.md
      - performance.md
      - comparison.md
      - architecture.md

site_name: ife
site_description: Panel regression with interactive fixed effects
docs_dir: pages
site_dir: ../site
theme:
  name: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            members_order: source
            filters: ["!^_", "!^(record|prepared|from_saved)$"]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - options.md
  - formulas.md
  - results.md
  - tables.md
  - factors.md
  - short-panels.md
  - iv.md
  - glm.md
  - treatment.md
  - likelihood.md
  - cross-checks.md
  - troubleshooting.md
  - methods.md
  - evidence.md
  - replication.md
  - performance.md
  - migrating.md
  - citing.md
  - api.md
  - developing.md

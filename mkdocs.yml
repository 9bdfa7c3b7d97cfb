site_name: jpos
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - recipes.md
  - choosing.md
  - stiff.md
  - events.md
  - support.md
  - rare_events.md
  - mean_fields.md
  - method.md
  - accuracy.md
  - steady.md
  - gradients.md
  - diffrax.md
  - devices.md
  - files.md
  - api.md
  - benchmarks.md
  - paper.md
  - architecture.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_", "!^checked$"]

site_name: ldstop_tf
site_description: Dynamical large deviations of Markov processes, in TensorFlow and Keras
site_dir: build/site
use_directory_urls: false  # so that it opens from the disk too
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # nothing is fetched from other hosts
  features: [content.code.copy, navigation.sections, navigation.footer, toc.integrate]

markdown_extensions:
  - tables
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

hooks: [tools/site_pages.py]
watch: [README.md, CHANGELOG.md, examples, ldstop_tf]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - gallery.md
  - Problems:
      - input.md
      - finite-times.md
      - more-processes.md
      - lattices.md
      - particles.md
      - extending.md
  - Running:
      - methods.md
      - errors.md
      - monitoring.md
      - distributed.md
  - Background:
      - mathematics.md
      - structure.md
      - grids.md
      - regions.md
      - performance.md
      - limits.md
      - architecture.md
  - Reference:
      - Overview: api.md
      - reference/processes.md
      - reference/trainer.md
      - reference/results.md
      - reference/models.md
      - reference/controls.md
      - reference/gradients.md
      - reference/schedules.md
      - reference/callbacks.md
      - reference/exact.md
      - changelog.md

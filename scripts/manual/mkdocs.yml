site_name: torchorb
site_description: Connecting orbits of ODEs and PDEs
docs_dir: ../../docs
site_dir: ../../build/manual
use_directory_urls: false # so that the built pages can be opened as files
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: README.md
  - Tutorials:
      - tutorials/ode.md
      - tutorials/search.md
      - tutorials/walls.md
  - gallery.md
  - Guide:
      - systems.md
      - commands.md
      - verdicts.md
      - failures.md
      - search.md
      - branches.md
      - moving.md
      - python.md
      - kolmogorov.md
      - couette.md
  - Reference:
      - reference.md
      - files.md
      - glossary.md
      - method.md
      - performance.md

theme:
  name: material
  font: false # the pages load nothing from other hosts
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

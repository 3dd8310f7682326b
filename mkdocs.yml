site_name: torchgne
site_description: Certified equilibria of pseudo-games, in PyTorch
site_dir: build/site
# The built pages also work when opened as files.
use_directory_urls: false
strict: true
hooks: [scripts/site/pages.py]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, toc.integrate, content.code.copy]
  palette: {primary: blue grey, accent: indigo}

extra_css: [site.css]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site/arguments.py]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: table
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            show_bases: false
            show_root_heading: true
            show_root_full_path: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - gallery.md
      - troubleshooting.md
  - Games:
      - games.md
      - named.md
      - finite.md
      - models.md
      - dynamics.md
      - order.md
  - Solving:
      - solutions.md
      - proofs.md
      - solvers.md
      - compiling.md
      - training.md
      - neural.md
      - gradients.md
      - scaling.md
      - extending.md
  - Reference:
      - api.md
      - reference/solving.md
      - reference/measures.md
      - reference/base-games.md
      - reference/games.md
      - reference/constraints.md
      - reference/optim.md
      - reference/plot.md
  - Project:
      - benchmarks.md
      - paper.md
      - architecture.md
      - contributing.md

# The manual as a site, which scripts/site builds. It can be read from disk, with no network.
site_name: lcmpc-explicit
site_description: Offline MPC tables with proofs, for power converters
docs_dir: ../../docs
site_dir: ../../out/site
use_directory_urls: false

nav:
  - Contents: index.md
  - Start here:
      - Overview: overview.md # README.md
      - Tutorial: tutorial.md
      - Gallery: gallery.md
      - choosing.md
  - How to:
      - Deploy a controller: deployment.md
      - Use a netlist: spice.md
      - Work in Python: api.md
      - Run a large build: large-builds.md
  - Reference:
      - problem-file.md
      - commands.md
      - regulator.md
      - Python reference: names.md # from the docstrings
      - table-format.md
      - benchmarks.md
      - code.md
  - Theory:
      - concepts.md
      - design.md
      - guarantees.md
      - The paper: paper.md

validation:
  nav:
    omitted_files: warn
  links:
    absolute_links: warn
    anchors: warn
    unrecognized_links: warn

theme:
  name: material
  font: false
  icon:
    logo: material/square-wave
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections]

extra:
  generator: false
  # hooks.py writes this script. The offline plugin would otherwise load one from another host.
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.details
  - toc:
      permalink: true

hooks: [hooks.py, gallery.py]

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: numpy
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

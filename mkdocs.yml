site_name: nitfstream
site_description: Read and write NITF imagery while it streams
strict: true
use_directory_urls: false  # The built pages then open straight from the disk.
hooks: [tools/site_hooks.py]
watch: [nitfstream, README.md, CONTRIBUTING.md]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - getting-started.md
  - Tasks:
      - receiving.md
      - ingest.md
      - producing.md
      - sending.md
      - tiles.md
      - editing.md
      - markings.md
      - catalogue.md
  - Topics:
      - reading.md
      - writing.md
      - command-line.md
      - links.md
      - metadata.md
      - position.md
      - tres.md
      - export.md
      - packing.md
      - validation.md
      - formats.md
      - performance.md
  - Reference:
      - glossary.md
      - reference/python.md
      - reference/fields.md
      - reference/commands.md
  - Development:
      - contributing.md
      - architecture.md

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
            # The parser does not see the keywords behind `**coding`. tests/test_docs.py checks them.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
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
  - Tasks:
      - sending.md
      - receiving.md
      - producing.md
      - reading.md
      - tiles.md
      - position.md
      - export.md
      - writing.md
      - editing.md
      - npje.md
      - validation.md
      - catalogue.md
      - ingest.md
      - markings.md
      - tres.md
  - Topics:
      - gdal.md
      - command-line.md
      - links.md
      - upgrading.md
      - performance.md
  - Reference:
      - reference/index.md
      - reference/glossary.md
      - reference/python.md
      - reference/commands.md
      - reference/fields.md
      - reference/command-output.md
      - reference/metadata.md
      - reference/reader.md
      - reference/writer.md
      - reference/conversion.md
      - reference/outputs.md
      - reference/formats.md
      - reference/departures.md
      - reference/tre-layouts.md
      - reference/rules.md
      - reference/transports.md
      - reference/storage.md
  - Development:
      - contributing.md
      - architecture.md

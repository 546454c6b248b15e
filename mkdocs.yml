site_name: synczsl
site_description: Zero-shot learning by synthesized classifiers
strict: true

theme:
  name: readthedocs
  highlightjs: false  # It would load from the network. Pygments colours the code instead.
  navigation_depth: 3
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Guides: [own-data.md, paper.md, clip.md]
  - Topics: [methods.md, generalized.md, few-shot.md, probabilities.md, explanations.md, features.md, backbones.md, export.md, scale.md]
  - Reference: [configuration.md, datasets.md, file-formats.md, runs.md, predict.md, python.md, api.md, glossary.md]
  - Measurements: [results.md, benchmarks.md]
  - Project: [architecture.md, contributing.md, upgrading.md]

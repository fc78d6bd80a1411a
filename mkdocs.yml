site_name: hsjax
site_description: Heart sound (phonocardiogram) research in JAX
use_directory_urls: false # So that the built manual opens from disk.
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/full_tables.py, docs/flag_tables.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # It would be loaded from another host.
extra_css: [tables.css]

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/option_help.py]
            filters: public
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }
            separate_signature: true
            show_signature_annotations: true
            show_attribute_values: true
            show_root_toc_entry: false
            show_source: false
            line_length: 88

nav:
  - Start:
      - index.md
      - tutorial.md
      - study.md
  - Guides:
      - analyze.md
      - measuring.md
      - report.md
      - data.md
      - datasets.md
      - training.md
      - comparing.md
      - composing.md
      - scaling.md
      - accelerator.md
      - adding_a_system.md
      - own_models.md
      - adding_a_dataset.md
  - Reference:
      - commands.md
      - presets.md
      - recordings.md
      - run_folders.md
      - systems.md
      - model_card.md
      - results.md
      - results/README.md
      - results/findings_circor2022_cv/README.md
      - results/murmur_circor2022_cv/README.md
      - performance.md
      - architecture.md
  - API reference:
      - api/index.md
      - hsjax.signal: api/signal.md
      - hsjax.transforms: api/transforms.md
      - hsjax.nn: api/nn.md
      - hsjax.segmentation: api/segmentation.md
      - hsjax.features: api/features.md
      - hsjax.augment: api/augment.md
      - hsjax.models: api/models.md
      - hsjax.io: api/io.md
      - hsjax.data: api/data.md
      - hsjax.evaluation: api/evaluation.md
      - hsjax.analysis: api/analysis.md
      - hsjax.training: api/training.md
      - hsjax.systems: api/systems.md
      - hsjax.studies: api/studies.md

# `make docs` builds this into site/. Neither the build nor the pages use the network.
site_name: torchotfs
site_description: Differentiable Zak-OTFS links in PyTorch
strict: true
use_directory_urls: false
hooks: [docs/generator/hooks.py]
exclude_docs: |
  /generator/
  __pycache__/
extra_css: [assets/manual.css]
extra: {generator: false}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # Its fonts would come from the web.
  icon: {logo: material/sine-wave}
  features: [navigation.tabs, navigation.footer, content.code.copy]
  palette: {primary: blue grey, accent: blue}

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true} # Marks the formulas, which the hooks turn into MathML.

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            extensions: [docs/generator/examples.py]
            filters: ["!^_", "!^extra_repr$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            line_length: 80

# The pages under tutorials/ and reference/ are written by the hooks.
nav:
  - Start:
      - Overview: index.md
      - Concepts and terms: concepts.md
      - Tutorials:
          - All tutorials: tutorials.md
          - tutorials/first_frame.md
          - tutorials/waterfall.md
          - tutorials/predict_and_decode.md
          - tutorials/own_measurement.md
          - tutorials/sionna_channel.md
          - tutorials/own_receiver.md
          - tutorials/own_predictor.md
          - tutorials/learn_the_link.md
  - How-to:
      - library.md
      - commands.md
      - channels.md
      - files.md
      - training.md
      - extending.md
  - Results:
      - paper.md
      - predictors.md
      - networks.md
      - sequence_baselines.md
      - benchmark.md
      - real_channels.md
      - tracking.md
      - worth.md
      - waterfalls.md
      - receivers.md
      - equalisers.md
      - ofdm.md
      - applications.md
      - speed.md
  - Reference:
      - api.md
      - Signatures:
          - reference/waveform.md
          - reference/channel.md
          - reference/coding.md
          - reference/receiver.md
          - reference/predict.md
          - reference/link.md
          - reference/mac.md
          - reference/files.md
          - reference/report.md
          - reference/harness.md
      - reference/recipe_keys.md
      - architecture.md
      - bibliography.md

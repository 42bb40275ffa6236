site_name: torchbsvd
docs_dir: ../docs
site_dir: ../build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            inherited_members: true
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false}
nav:
  - index.md
  - Tutorials: [matrix.md, tables.md, species.md, network.md, links.md, layers.md]
  - Guides: [methods.md, files.md, diagnostics.md, runs.md, kernels.md, gpu.md]
  - Reference: [api.md, reference.md]
  - How it works: [model.md, algorithms.md, factor.md, code.md]
  - Evidence: [evidence.md, speed.md, paper.md]

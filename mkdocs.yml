site_name: jaxdd
site_description: Differentiable finite elements for double-diffusive convection in porous media
strict: true
exclude_docs: |
  /site/*.py
  __pycache__/
hooks: [docs/site/pages.py, docs/site/equations.py]
extra_css: [site/style.css]
validation:
  anchors: warn
not_in_nav: |
  /source/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: teal }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: teal }

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: { warnings: false }
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            show_labels: false
            merge_init_into_class: true
            inherited_members: true

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - coming-from.md
      - schemes.md
      - model.md
      - laws.md
      - scalars.md
      - walls.md
      - aquifers.md
      - meshes.md
      - axisymmetry.md
      - solvers.md
      - time-stepping.md
      - split-step.md
      - bounded-transport.md
      - results.md
      - paths.md
      - warnings.md
      - error-control.md
      - stability.md
      - derivatives.md
      - shapes.md
      - sweeps.md
      - readings.md
      - inverse.md
      - linear-solvers.md
      - processes.md
      - jax-fem.md
  - Gallery:
      - gallery.md
      - studies.md
  - Evidence:
      - validation.md
      - performance.md
      - limits.md
  - Reference:
      - reference.md
      - Docstrings: api.md
  - Internals:
      - architecture.md
      - contributing.md

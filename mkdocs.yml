site_name: fstensor
site_description: The forward search in Python
strict: true
# So that the pages also open straight from the disk.
use_directory_urls: false
hooks: [docs/site_hooks.py]
exclude_docs: |
  site_hooks.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # The theme's fonts would come from the network.
  font: false
  palette:
    primary: white
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra:
  generator: false

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/site_hooks.py:RunnableExamples"]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            members_order: [__all__, source]
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
            heading_level: 2

nav:
  - Home: index.md
  - Learn:
      - The idea: idea.md
      - Tutorial: tutorial.md
      - Which model: choosing.md
      - Gallery: gallery.md
      - Glossary: glossary.md
      - Coming from FSDA or R: peers.md
  - How to:
      - Read data and write formulas: data.md
      - Fit, predict and flag new rows: fit.md
      - Choose terms: terms.md
      - Ask questions of a search: queries.md
      - Screen a whole table: screening.md
      - Plot and report: plots.md
      - Simulate envelopes: envelopes.md
      - Run larger studies: studies.md
      - Analyse other data:
          - Gains and losses: sides.md
          - Several responses: multivariate.md
          - Groups: discriminant.md
          - Clusters: clusters.md
          - Missing cells: missing.md
          - Counts and proportions: glm.md
          - Curves: nonlinear.md
          - Unequal variances: heteroskedastic.md
          - Censored responses: censored.md
          - A formula for each response: sur.md
          - Time series: time-series.md
          - Spatial data: spatial.md
      - Write a monitor: plugins.md
      - Write a model: models.md
      - Upgrade: upgrading.md
      - Contribute: contributing.md
  - Reference:
      - Command line: cli.md
      - API:
          - At a glance: api.md
          - Functions and classes: api-functions.md
          - ds.fs: api-methods.md
          - ds.fs.plot: api-plots.md
          - Estimators: api-estimators.md
      - The Dataset: dataset.md
      - How answers are found: answers.md
      - How often they are right: accuracy.md
      - Dependent errors: dependent.md
      - Archives: archive.md
      - Limits: limits.md
      - Performance: performance.md
      - Architecture: architecture.md

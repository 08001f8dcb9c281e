site_name: jaxfish
theme:
  name: readthedocs
  highlightjs: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start:
      - index.md
      - walkthrough.md
      - other-tools.md
  - Assessing a stock:
      - inputs.md
      - assess.md
      - ssra.md
      - compositions.md
      - growth-and-discards.md
      - laplace.md
      - stock-synthesis.md
      - ices.md
      - advice.md
      - diagnostics.md
      - mse.md
      - outputs.md
  - Indices and priors:
      - standardize.md
      - surveys.md
      - combine.md
      - meta.md
  - Programming:
      - python.md
      - studies.md
      - extending.md
      - api.md
      - architecture.md
  - Evidence:
      - validation.md
      - published-studies.md
      - performance.md
      - gpu.md

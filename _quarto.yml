# The website. `make docs` copies this file and the notebooks into _proc/ and renders that, so paths are relative to nbs/.
# An `auto` pattern stands for the pages that match it and are not listed elsewhere, in the order of their file names.
project:
  type: website
  output-dir: _docs

execute:
  enabled: false

format:
  html:
    theme: cosmo
    css: site.css
    toc: true
    html-math-method: katex
    code-copy: true
    code-overflow: scroll

website:
  title: strtr_nb
  description: Structured trust-region optimization, written as a book of notebooks
  page-navigation: true
  search: true
  navbar:
    search: true
    left:
      - text: Guide
        href: guide/01_start.ipynb
      - text: The book
        href: classical/01_trust_region.ipynb
      - text: Reference
        href: reference/01_functions.ipynb
  sidebar:
    style: docked
    collapse-level: 1
    contents:
      - text: Home
        href: index.ipynb
      - section: Guide
        contents:
          - auto: guide/0*
      - section: Applications
        contents:
          - auto: guide/1*
      - section: Reference
        contents:
          - auto: reference/*
          - auto: plots/*
      - section: 1. Trust regions
        contents:
          - classical/01_trust_region.ipynb
          - steps/05_secular.ipynb
          - steps/06_conjugate_gradients.ipynb
          - steps/07_lanczos.ipynb
          - classical/02_scaling.ipynb
          - core/08_ravines.ipynb
          - classical/03_iteration.ipynb
          - classical/04_driver.ipynb
          - auto: explore/0*
      - section: 2. Least squares
        contents:
          - auto: classical/*
      - section: 3. Convex sets and Cauchy points
        contents:
          - auto: sets/*
          - auto: steps/0*
      - section: 4. Finding the structure
        contents:
          - auto: model/0*
          - auto: model/1*
      - section: 5. The structured method
        contents:
          - auto: model/2*
          - auto: structured/0*
          - auto: explore/*
          - auto: structured/1*
      - section: 6. Fast steps in a box
        contents:
          - auto: steps/*
      - section: 7. Nonlinear constraints
        contents:
          - auto: nlptr/*
          - auto: structured/*
      - section: 8. Without derivatives
        contents:
          - auto: model/*
      - section: 9. The front door
        contents:
          - auto: api/*
          - auto: cli*
      - section: Shared tools
        contents:
          - auto: core/*
      - section: Problems and benchmarks
        contents:
          - auto: problems/*
          - auto: bench/*
      - section: About the project
        contents:
          - auto: "**"

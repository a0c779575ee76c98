site_name: cdjax
site_description: Change detection in aerial and satellite images from few labels, in JAX
strict: true
# Not the default `site`, which is emptied at each build and is the tutorial's data folder.
site_dir: dist/manual

# The site contacts no other host: it has no web fonts, and no repo_url, whose statistics would be fetched.
theme:
  name: material
  font: false
  icon:
    logo: material/compare
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: teal
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal
extra_css: [style.css]

plugins:
  - search:
      # Also splits at dots, = and _, so that "nodata" finds data.nodata and --nodata=0.
      separator: '[\s\-,:=._/()]+'

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial:
      - guide.md
  - How-to:
      - data.md
      - label.md
      - suggest.md
      - training.md
      - predict.md
      - areas.md
      - series.md
      - classes.md
      - priors.md
      - public-data.md
      - tables.md
      - scaling.md
      - extending.md
  - Reference:
      - Commands and keys: reference.md
      - api.md
      - imagery.md
      - methods.md
      - networks.md
      - performance.md
      - architecture.md
  - Results: results.md

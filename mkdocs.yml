site_name: kmpjax
site_dir: output/manual
use_directory_urls: false
theme: readthedocs
exclude_docs: "*.py*"
hooks: [docs/hooks.py]
extra_css: [manual.css]
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - Additive models: gam.md
  - Groups, areas and time: groups.md
  - Responses, shapes and priors: responses.md
  - Survival: survival.md
  - Index models: indexes.md
  - From mgcv, pyGAM or brms: from-mgcv.md
  - How to choose: choosing.md
  - Inputs: inputs.md
  - Reference: reference.md
  - Glossary: glossary.md
  - Many data sets: studies.md
  - Experiments and sample sizes: simulation.md
  - Other libraries: ecosystem.md
  - Troubleshooting: troubleshooting.md
  - Saved files: files.md
  - The paper's model: model.md
  - The additive model: gam-model.md
  - Performance: performance.md
  - Accuracy: accuracy.md
  - The paper's experiments: experiments.md
  - Architecture: architecture.md

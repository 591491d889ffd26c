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
  - Groups, interactions and time: groups.md
  - Responses, shapes and priors: responses.md
  - From mgcv or pyGAM: from-mgcv.md
  - How to choose: choosing.md
  - Inputs: inputs.md
  - Reference: reference.md
  - Glossary: glossary.md
  - Many data sets: studies.md
  - Other libraries: ecosystem.md
  - Troubleshooting: troubleshooting.md
  - Saved files: files.md
  - The paper's model: model.md
  - The additive model: gam-model.md
  - Performance: performance.md
  - Accuracy: accuracy.md
  - Experiments: experiments.md
  - Architecture: architecture.md

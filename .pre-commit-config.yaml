# The tools come from .venv, so a commit is checked by the versions that CI uses.
repos:
  - repo: local
    hooks:
      - id: lint
        name: lint, formatting, types and layers
        entry: .ci/lint
        language: script
        pass_filenames: false
        types_or: [python, toml]

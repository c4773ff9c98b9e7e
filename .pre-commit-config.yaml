# ruff runs at each commit, and the slower static checks at each push. See CONTRIBUTING.md.
minimum_pre_commit_version: "3.2.0"
default_install_hook_types: [pre-commit, pre-push]
default_stages: [pre-commit]
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: python
        additional_dependencies: [ruff]
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: python
        additional_dependencies: [ruff]
        types_or: [python, markdown]
      - id: lint
        name: types, imports and the manifest
        entry: python scripts/run.py lint
        language: python
        pass_filenames: false
        stages: [pre-push]

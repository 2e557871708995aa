# The hooks use the active environment, so they run the same versions as the commands in
# docs/contributing.md, and mypy sees the installed dependencies.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: mypy --strict rankreg
        language: system
        files: ^rankreg/.*\.py$
        pass_filenames: false
      - id: lint-imports
        name: import-linter
        entry: lint-imports
        language: system
        files: ^(rankreg/.*\.py|pyproject\.toml)$
        pass_filenames: false

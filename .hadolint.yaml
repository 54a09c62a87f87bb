ignored:
  - DL3008 # Debian and Ubuntu drop old package versions, so pins would break the build.
  - DL3013 # pyproject.toml holds the version ranges.

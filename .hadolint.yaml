ignored:
  - DL3013 # The build argument TORCH holds its version.

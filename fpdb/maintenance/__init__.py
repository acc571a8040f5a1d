"""The work behind `info`, `merge`, `export` and `import_`. Checking and copying are the store's."""

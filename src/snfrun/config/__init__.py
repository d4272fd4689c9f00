"""From the command line and YAML files to checked jobs. Hydra stays here and in `cli`."""

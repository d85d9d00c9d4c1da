"""`python -m dtmec_ray` is the `dtmec` command."""

from dtmec_ray.cli.main import main

main()

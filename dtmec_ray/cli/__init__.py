"""The `dtmec` command."""

"""YAML, text, schemas and units: how a study's keys are read and checked."""

"""Running a study on Ray: its start, the Tune driver, trials and refiners."""

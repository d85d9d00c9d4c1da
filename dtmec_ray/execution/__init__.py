"""Running a study on Ray: starting Ray, the Tune driver, trials and evaluators."""

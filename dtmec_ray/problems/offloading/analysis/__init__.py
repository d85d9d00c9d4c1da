"""One plan or one policy, looked at closely: scores, explanations, maps, replays and the frozen suite."""

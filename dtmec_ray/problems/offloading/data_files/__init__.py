"""A user's maps, tasks and traces, from files as people save them."""

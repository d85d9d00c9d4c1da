"""Any Gymnasium or PettingZoo env as a problem."""

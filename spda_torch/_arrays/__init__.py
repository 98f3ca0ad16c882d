"""The public calls: functions, the module and its state, results, and labelled arrays."""

"""The supervisors, one to a file. Each is written on the names that `dynlearn` exports."""

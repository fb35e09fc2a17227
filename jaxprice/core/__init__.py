"""What every other folder builds on: terms, bundle sets, policies, draws and errors."""

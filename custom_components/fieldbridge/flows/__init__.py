"""The dialogs: one module for each thing that a user sets up."""

"""The form for one model at one batch. There it has half the error of the form across sizes."""

"""The numerical work that the model forms share."""

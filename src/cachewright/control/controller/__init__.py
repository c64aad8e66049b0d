"""The controller: demand reports in, generations and orders out."""

"""The five papers' experiments, rerun through the product's own code."""

"""The driver of every average, with its sampling error, its biases and its populations."""

"""TensorFlow and tfp: tracing, chunks of rows, replicas, derivatives, distributions."""

"""What is learned of a module by running and tracing it, and all use of torch's private names."""

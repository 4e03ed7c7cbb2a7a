"""What a model and a monitor must provide, what they are given, and the registries of both."""

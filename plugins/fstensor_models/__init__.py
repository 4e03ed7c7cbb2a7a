"""The built-in models. They use only `fstensor` and `fstensor.toolkit`, as any other plugin would."""

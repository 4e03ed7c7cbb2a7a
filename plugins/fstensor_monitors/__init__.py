"""The built-in monitors. They use only what `fstensor` exports, as any other plugin would."""

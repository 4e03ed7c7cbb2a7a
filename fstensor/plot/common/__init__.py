"""What the charts, the backends and the report share: the scene, marks, colours, labels and files."""

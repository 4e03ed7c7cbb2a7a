from fstensor.plugin.models import model_of as model_of

import os

# Tests repeat small work until it would be compiled anyway. test_interpreting.py covers the interpreter.
os.environ.setdefault("FSTENSOR_COMPILE", "always")

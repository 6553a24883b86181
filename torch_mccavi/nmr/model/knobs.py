import json
import os

K = json.loads(os.environ.get("KN", "{}"))


def kn(name, default):
    return K.get(name, default)

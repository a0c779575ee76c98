"""The training methods, by the name that `method.name` gives them."""

from cdjax.methods.fpa import FPA
from cdjax.methods.mean_teacher import MeanTeacher
from cdjax.methods.method import Method
from cdjax.methods.supervised import Supervised

METHODS: dict[str, type[Method]] = {"fpa": FPA, "mean_teacher": MeanTeacher, "supervised": Supervised}

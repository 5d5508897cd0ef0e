"""The design methods. Each is one module, and one entry of `METHODS`."""

from dhinf_ros._design.solve.methods.base import Method
from dhinf_ros._design.solve.methods.dynamic import DynamicMethod
from dhinf_ros._design.solve.methods.elimination import EliminationMethod
from dhinf_ros._design.solve.methods.static import StaticMethod

METHODS: dict[str, Method] = {method.name: method for method in (StaticMethod(), DynamicMethod(), EliminationMethod())}

"""The design methods. Each is one module, and one entry of `METHODS`."""

from dhinf_ros._design.methods.base import Method
from dhinf_ros._design.methods.dynamic import DynamicMethod
from dhinf_ros._design.methods.elimination import EliminationMethod
from dhinf_ros._design.methods.static import StaticMethod

METHODS: dict[str, Method] = {method.name: method for method in (StaticMethod(), DynamicMethod(), EliminationMethod())}

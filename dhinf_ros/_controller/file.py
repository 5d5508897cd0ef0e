from typing import Any


def load_controller(path: Any) -> Any:
    from dhinf_ros._controller.controller import load_controller

    return load_controller(path)


def controller_document(controller: Any) -> Any:
    return controller._document()

"""A griffe extension: a block's docstring gains its components on import, so take it from there."""

from typing import Any

import griffe

import rpf_opt
from rpf_opt.blocks.declared import DeclaredBlock


class Components(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        found = getattr(rpf_opt, cls.name, None)
        if found is not None and issubclass(found, DeclaredBlock):
            cls.docstring.value = found.__doc__

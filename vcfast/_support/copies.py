"""A quick `dataclasses.replace`, for the records that every step of a fit copies.

It does not call `__init__`, so it suits only a class without `__post_init__`.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    replace = dataclasses.replace
else:

    def replace(record: Any, /, **changes: Any) -> Any:
        copy, own = object.__new__(type(record)), vars(record)
        fields = record.__dataclass_fields__  # which leaves behind any cached properties
        vars(copy).update({name: own[name] for name in fields}, **changes)
        return copy

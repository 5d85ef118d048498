"""The stub beside this module declares every header field. At run time the tables supply them."""


class HeaderFields:
    __slots__ = ()

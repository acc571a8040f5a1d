from fpdb.kinds.images.kind import Images

__all__ = ["Images"]
